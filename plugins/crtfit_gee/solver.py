"""Solve the estimating equations for β, φ and the correlations in turn (Liang and Zeger 1986)."""

from typing import NamedTuple

import attrs
import numpy as np

from crtfit.plugin import Array, Estimate, ModelError, Working, find_root
from crtfit_gee.correlation import Correlations
from crtfit_gee.pairs import pair_sums, pair_weights
from crtfit_gee.rows import Rows, Standardised
from crtfit_gee.working import shrinkage, terms, weighted


@attrs.frozen(eq=False)
class State:
    """The equations at one β, in the coordinates of `rows`."""

    rows: Rows
    eta: Array
    at: Standardised
    dispersion: float
    #: θ as estimated, and as used once it is within the valid range.
    raw: Array
    theta: Array
    scores: Array  # (I, p)
    information: Array  # (I, p, p)

    def estimate(self) -> Estimate:
        """For its bread and each cluster's influence."""
        return Estimate(np.zeros(self.scores.shape[1]), self.scores, self.information)

    def working(self) -> Working:
        frame, at = self.rows.frame, self.at
        g, nested, residual = terms(frame.model, self.theta)
        rows = weighted(self.rows, at, residual, np.column_stack([at.design, at.residual]))
        reduced, covariance, _ = rows.reduced(g, nested)
        design = reduced[..., len(g) : -1] @ frame.inverse_basis
        return Working(design, reduced[..., -1], self.dispersion * covariance)


class Solution(NamedTuple):
    params: Array  # in the user's coordinates
    state: State
    converged: bool
    #: The root that independence leads to, where that is another one.
    rival: "Solution | None" = None


def solve(rows: Rows, correlations: Correlations, maee: bool) -> Solution:
    """Solve from independence, and again from positive correlations if that ends at a negative one.

    A misfit of β to the between-cluster contrasts can make the residuals look negatively correlated, which in turn
    sustains that β. The equations then have several roots, and the one that positive correlations lead to is kept.
    """
    first = rows.standardise(rows.eta)
    counts = pair_weights(rows, first).sum(axis=0) if correlations.free else np.zeros(0)
    if correlations.free:
        correlations.check_identified(rows.frame, counts)
    found = _iterate(rows, correlations, maee, first, counts, 0)
    if not correlations.free or not _looks_negative(correlations, found.state.raw):
        return found
    try:
        other = _iterate(rows, correlations, maee, first, counts, 2)
    except ModelError:
        return found  # That start leads to no root, so there is nothing to choose between.
    gap = rows.frame.inverse_basis @ (other.params - found.params)
    if not other.converged or gap @ other.state.information.sum(axis=0) @ gap < 1e-6:
        return found
    return other._replace(rival=found if found.converged else None)


def _looks_negative(correlations: Correlations, theta: Array) -> bool:
    """Whether a term is negative, or an estimated shape such as a decay is kept from that only by its bound."""
    model = correlations.model
    least = min(np.linalg.eigvalsh(model.matrix(theta))[0], model.nested_variance(theta))
    return bool(least < -1e-12) or any(value == p.lower for p, value in correlations.estimated_shapes(theta))


def _iterate(
    rows: Rows, correlations: Correlations, maee: bool, first: Standardised, counts: Array, held: int
) -> Solution:
    """The first `held` steps are taken at the structure's starting correlations."""
    frame, model = rows.frame, rows.frame.model
    last: list[State] = []
    calls = 0

    def propose(eta: Array) -> tuple[Array, float]:
        nonlocal calls
        at = rows.standardise(eta) if last else first
        if not np.isfinite(frame.family.edges).any() and at.squares.sum() > 1e6 * first.squares.sum():
            raise ModelError(
                "The estimating equations run away from the data under this working correlation, as they can when "
                f"one cluster is far larger than the rest and at odds with them. Use {frame.spec.term('ind')}, "
                "whose sandwich errors still allow for clustering."
            )
        dispersion, raw, calls = rows.dispersion(at), correlations.start, calls + 1
        if correlations.free and calls > held:
            influence = last[0].estimate().influence if maee and last else None
            sums = pair_sums(rows, at, dispersion, influence).sum(axis=0)
            weights = counts if rows.cells is None else pair_weights(rows, at).sum(axis=0)
            # Once the residuals have settled, following one minimum keeps the steps from cycling.
            raw = correlations.fit(sums, weights, last[0].raw if calls > held + 3 else None)
        state = _equations(rows, eta, at, dispersion, raw)
        score = state.scores.sum(axis=0)
        step = np.linalg.solve(state.information.sum(axis=0), score)
        # The step in standard errors, less what rounding in η can cause.
        size = np.sqrt(abs(step @ score)) if np.abs(step).max() > 1e-14 * np.abs(eta).max() else 0.0
        if maee and correlations.free:
            # MAEE's θ rests on the previous one, so it may still move when β does not.
            size += np.abs(model.matrix(raw) - model.matrix(last[0].raw)).max() if last else 1.0
        last[:] = [state]
        return step, size + (calls <= held)

    root = find_root(frame.family, rows.x, rows.eta, propose, 1e-8)
    if root.at_edge:
        raise frame.family.edge_error()
    # Shrinking must not quietly move a correlation that the user fixed.
    if correlations.fixed and np.abs(correlations.hold(last[0].theta) - last[0].theta).max() > 1e-12:
        raise ModelError(
            "With the fixed correlations, some cluster's working matrix is not positive definite, or is nearly "
            "singular. Fix them at other values, or let them be estimated."
        )
    return Solution(rows.start + frame.basis @ root.change, last[0], root.converged)


def _equations(rows: Rows, eta: Array, at: Standardised, dispersion: float, raw: Array) -> State:
    model = rows.frame.model
    theta = model.scaled(raw, shrinkage(rows, at, raw))
    g, nested, residual = terms(model, theta)
    products = weighted(rows, at, residual, np.column_stack([at.design, at.residual])).products()
    quadratics = products.solve(g, nested).by_cluster() / dispersion
    return State(rows, eta, at, dispersion, raw, theta, quadratics[:, :-1, -1], quadratics[:, :-1, :-1])
