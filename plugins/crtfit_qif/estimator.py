"""Solve the quadratic inference function's equations (Qu, Lindsay and Li 2000)."""

import numpy as np
from scipy import special

from crtfit.plugin import Array, Estimate, ModelError, ModelFrame, find_root, listing, marginal_start
from crtfit_qif.moments import Moments, blocks, moments
from crtfit_qif.westgate import Westgate


def fit(frame: ModelFrame) -> Estimate:
    family, groups, x, sets = frame.family, frame.groups, frame.orthogonal, blocks(frame)
    start, y, origin = marginal_start(frame, needs_variation=family.name == "gaussian")
    last: list[tuple[Moments, float]] = []

    def propose(eta: Array) -> tuple[Array, float]:
        mean, slope, variance = family.moments(eta)
        deviation = np.sqrt(variance)
        residual = (y - mean) / deviation
        dispersion = float(groups.count @ residual**2 + (groups.squares / variance).sum()) / frame.total
        try:
            found = _weigh(
                frame, moments(frame, sets, x * (slope / deviation)[:, None], residual), dispersion
            )
        except ModelError:
            # A mean near the edge of its range swamps the moments, and is then the real cause.
            if np.isfinite(family.edges).any() and variance.min() < 1e-5 * variance.mean():
                raise family.edge_error() from None
            raise
        last[:] = [(found, dispersion)]
        slopes = found.slopes.sum(axis=0)
        step = np.linalg.lstsq(slopes, found.values.sum(axis=0))[0]
        # The step in standard errors, less what rounding in η can cause.
        return step, float(np.linalg.norm(slopes @ step)) * (np.abs(step).max() > 1e-14 * np.abs(eta).max())

    root = find_root(family, x, origin, propose, 1e-8)
    if root.at_edge:
        raise family.edge_error()
    (values, slopes, lone), dispersion = last[0]
    slopes = slopes @ frame.inverse_basis
    total, df = slopes.sum(axis=0), values.shape[1] - len(start)
    q = float((values.sum(axis=0) ** 2).sum())
    notes = ["There are as many distinct moments as coefficients, so there is no test of fit."] * (df == 0)
    if lone:
        notes.append(
            f"Moments that are zero in every cluster but one ({frame.spec.cluster} "
            f"{listing((repr(frame.clusters[i]) for i in lone), most=6)}) cannot be weighted, and were left out."
        )
    return Estimate(
        start + frame.basis @ root.change,
        values @ total,
        total.T @ slopes,
        converged=root.converged,
        dispersion=1.0 if family.name == "binomial" else dispersion,
        statistics={"Q": q, "Q_df": df, "Q_p_value": float(special.chdtrc(df, q))} if df else {},
        notes=tuple(notes),
        extras={"westgate": Westgate(values, slopes)},
        nobs=frame.total,
    )


def _weigh(frame: ModelFrame, found: Moments, dispersion: float) -> Moments:
    """The moments in a basis where the weight matrix W = (Σgg′)⁻¹ is the identity."""
    clusters, rank, p = found.slopes.shape
    if clusters <= rank:
        simpler = f", {frame.spec.term(frame.model.structure.simpler or 'ind')}" * (rank > p)
        raise ModelError(
            f"QIF needs more clusters ({clusters}) than moments ({rank}, for {p} coefficients), since it estimates "
            f"their covariance from the clusters. Use estimator='gee'{simpler} or fewer coefficients."
        )
    # With no moment to spare every W gives the same answer, so take one that cannot be singular.
    root = np.eye(rank) / np.sqrt(dispersion)
    if rank > p:
        _, lengths, directions = np.linalg.svd(found.values, full_matrices=False)
        if lengths[-1] < 1e-7 * lengths[0]:
            raise ModelError(
                "QIF cannot weight its moments: some rest on too few clusters, as when an arm, a stratum or a "
                "cluster size has only one or two, so no cluster-robust error exists. Use estimator='gee'."
            )
        root = directions / lengths[:, None]
    return Moments(found.values @ root.T, root @ found.slopes, found.lone)
