"""The generalised linear model that ignores clustering: a valid start, and the check for separation."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from crtfit._errors import ModelError, listing
from crtfit._types import Array, Mask

if TYPE_CHECKING:
    from crtfit._data.frame import ModelFrame


def independent_fit(frame: "ModelFrame") -> Array:
    """β (p,) under independence, with valid means. If the best fit lies on the edge, a point a little inside.

    Raises `ModelError`, naming the place, if the outcome is separated.
    """
    family, groups, x = frame.family, frame.groups, frame.orthogonal
    y, count = groups.y, groups.count
    if family.linear:
        beta = x.T @ (count * (y - groups.offset)) / frame.total
        return frame.basis @ (beta + x.T @ (count * (y - groups.offset - x @ beta)) / frame.total)
    overall = float(count @ y / frame.total)
    if family.name == "gaussian" and overall <= 0:
        raise ModelError("A log link needs an outcome whose mean is positive.")
    if family.name != "gaussian" and not family.valid(np.array(overall)):
        _refuse_separation(frame)
    start, unchecked = _start(frame, x, overall), family.name != "gaussian"

    def propose(eta: Array) -> tuple[Array, float]:
        nonlocal unchecked
        mean, slope, variance = family.moments(eta)
        if unchecked and variance.min() < 1e-7 * min(overall, 1.0):
            _refuse_separation(frame)
            unchecked = False
        weighted = x.T * (count * slope / variance)
        information, score = weighted * slope @ x, weighted @ (y - mean)
        try:
            step = np.linalg.solve(information, score)
        except np.linalg.LinAlgError:
            step = np.linalg.lstsq(information, score)[0]
        return step, float(np.abs(step).max()) / (overall if family.link.name == "identity" else 1.0)

    root = family.solve(x, x @ start + groups.offset, propose, 1e-7)
    if unchecked and not root.converged:
        _refuse_separation(frame)
    return frame.basis @ (start + root.change * (0.95 if root.at_edge else 1.0))


def _start(frame: "ModelFrame", x: Array, overall: float) -> Array:
    """Coefficients of `x` with valid means: the overall mean for all, or else the point farthest inside."""
    family, groups = frame.family, frame.groups
    lower, upper = family.edges
    offset = groups.offset.max() if upper == 0 else groups.offset.mean()
    beta = x.T @ groups.count * (family.link.apply(np.array(overall)) - offset) / frame.total
    eta = x @ beta + groups.offset
    if lower < eta.min() and eta.max() < upper:
        return beta
    from scipy.optimize import linprog

    sides = [(sign, edge) for sign, edge in ((-1, lower), (1, upper)) if np.isfinite(edge)]
    found = linprog(
        np.append(np.zeros(len(beta)), -1),
        np.vstack([np.column_stack([sign * x, np.ones(len(x))]) for sign, _ in sides]),
        np.concatenate([sign * (edge - groups.offset) for sign, edge in sides]),
        bounds=[(None, None)] * len(beta) + [(0, 1)],
    )
    if not found.success or found.x[-1] < 1e-6:
        raise ModelError(
            f"No coefficients give every row a valid mean under the {family.link.name} link. "
            "Give the mean model an intercept, check any offset, or use the canonical link."
        )
    return found.x[:-1]


def _refuse_separation(frame: "ModelFrame") -> None:
    """Look for a direction in β that only moves means towards outcomes of 0 or 1 (Konis 2007)."""
    from scipy.optimize import linprog

    y, x = frame.groups.y, frame.orthogonal
    side = ((y == 1) & (frame.family.name == "binomial")).astype(float) - (y == 0)
    pure = side[side != 0, None] * x[side != 0]
    if not len(pure):
        return
    mixed = np.linalg.qr(x[side == 0], mode="r") if (side == 0).any() else np.zeros((1, x.shape[1]))
    found = linprog(
        -pure.sum(axis=0), -pure, np.zeros(len(pure)), mixed, np.zeros(len(mixed)), bounds=(-1, 1)
    )
    if not found.success or -found.fun < 1e-5:
        return
    places = _places(frame, side, np.abs(x @ found.x) > 1e-7)
    if not places:
        moved = np.abs(frame.basis @ found.x) * np.abs(frame.x).max(axis=0) > 1e-6
        places = [f"it is predicted exactly in some rows by {listing(np.array(frame.names)[moved])}"]
    raise ModelError(
        f"Separation in the outcome {frame.outcomes[0]!r}: {listing(places, most=4)}. No finite estimate with "
        "valid means exists. Merge or drop those levels, simplify the mean model, or fit a linear model."
    )


def _places(frame: "ModelFrame", side: Array, moved: Mask) -> list[str]:
    """The levels of a covariate, or of two, that have no events or only events."""
    if (side == side[0]).all():
        return [f"there are {'only' if side[0] > 0 else 'no'} events in the whole trial"]
    few = [name for name in frame.spec.covariates if frame.table[name].nunique() <= 200]
    pairs = [[a, b] for index, a in enumerate(few) for b in few[:index]]
    marks = pd.Series(side * moved)
    for choices in ([[name] for name in few], pairs):
        places = []
        for names in choices:
            means = marks.groupby([frame.table[name] for name in names], observed=True).mean()
            for level, mean in means[means.abs() == 1].items():
                values = level if isinstance(level, tuple) else (level,)
                where = " and ".join(f"{name} = {value}" for name, value in zip(names, values, strict=True))
                places.append(f"there are {'only' if mean > 0 else 'no'} events where {where}")
        if places and len(places) <= 12:
            return places
    return []
