"""The generalised linear model that ignores clustering: a valid start, and the check for separation."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from crtfit._errors import ModelError, listing
from crtfit._types import Array, Mask

if TYPE_CHECKING:
    from crtfit._data.frame import ModelFrame


def independent_fit(frame: "ModelFrame") -> Array:
    """β (p,) under independence. Every fitted mean is valid, though the best fit may lie on the boundary.

    Raises `ModelError`, naming the place, if the outcome is separated.
    """
    family, groups, x = frame.family, frame.groups, frame.orthogonal
    link, y = family.link, groups.y
    overall = np.array([groups.count @ y / frame.total])
    if family.name == "gaussian" and link.name == "log" and overall[0] <= 0:
        raise ModelError("A log link needs an outcome whose mean is positive.")
    if not family.valid(overall).all():
        _refuse_separation(frame)
    level = link.apply(overall) - (groups.offset.max() if family.name == "binomial" else groups.offset.mean())
    beta = x.T @ (groups.count * level) / frame.total
    eta = x @ beta + groups.offset
    if not family.valid(link.inverse(eta)).all():
        raise ModelError(
            f"No start with valid means was found under the {link.name} link. "
            "Give the mean model an intercept, or use the canonical link."
        )
    for _ in range(40):
        mean, slope = link.inverse(eta), link.slope(eta)
        ratio = slope / family.variance(mean)
        weighted = x.T * (groups.count * ratio)
        step = np.linalg.lstsq(weighted * slope @ x, weighted @ (y - mean), rcond=1e-17)[0]
        change = x @ step
        scale = ratio if family.name != "gaussian" else slope / np.abs(y).max()
        if np.abs(change * scale).max() < 1e-7:
            return frame.basis @ beta
        length = min(1.0, 5 / np.abs(change).max()) if link.name != "identity" else 1.0
        while not family.valid(link.inverse(eta + length * change / 0.999)).all():
            length /= 2
        beta, eta = beta + length * step, eta + length * change
        if family.name != "gaussian" and family.variance(link.inverse(eta)).min() < 1e-9 * overall[0]:
            _refuse_separation(frame)
    if family.name != "gaussian":
        _refuse_separation(frame)
    return frame.basis @ beta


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
