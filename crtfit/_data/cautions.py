"""Where a mean model may not suit the way in which the treatment was allocated."""

import numpy as np

from crtfit._data.frame import ModelFrame
from crtfit._data.treatment import named_like_treatment, two_levels
from crtfit._formula.source import quote

#: The share of the treatment's variation that may lie between periods. A stepped wedge has a third or more.
_BETWEEN_PERIODS = 0.1


def time_ignored(frame: ModelFrame) -> list[str]:
    """The warning, if periods differ in treatment and the mean model has nothing to take up a trend."""
    spec, groups = frame.spec, frame.groups
    if spec.period is None or spec.period in spec.covariates or (name := frame.treatment) is None:
        return []
    root, own = np.sqrt(groups.count), frame.columns_of(name, alone=False)
    x = frame.x * root[:, None]
    others = np.column_stack([root, np.delete(x, own, axis=1)])
    others /= np.linalg.norm(others, axis=0)
    left = x[:, own] - others @ np.linalg.lstsq(others, x[:, own])[0]
    sizes = np.bincount(groups.period, groups.count)
    sums = np.array([np.bincount(groups.period, column * root) for column in left.T]).reshape(-1, len(sizes))
    between = (sums[:, sizes > 0] ** 2 / sizes[sizes > 0]).sum()
    if not between > _BETWEEN_PERIODS * (left**2).sum():
        return []
    return [
        f"The periods differ in {name}, and the mean model has no term in {spec.period}, so any trend in time is "
        f"taken for a treatment effect. Add {quote(spec.period)} before the bar."
    ]


def mixed_cells(frame: ModelFrame) -> list[str]:
    """The note, if the treatment varies within cells, as it does when two clusters share a label."""
    spec, constant = frame.spec, frame._cell_level
    if frame.treatment:
        names = [frame.treatment]
    elif any(map(named_like_treatment, constant)):
        names = []
    else:
        names = [x for x in spec.covariates if named_like_treatment(x)]
    cell = f"{spec.cluster!r} and {spec.period!r}" if spec.period else repr(spec.cluster)
    return [
        f"{name!r} varies within a {cell}, so it was not allocated to whole clusters as they are labelled. If the "
        "labels start again in each arm, different clusters have been merged: give each its own."
        for name in names
        if name not in constant and two_levels(frame.columns[name])
    ]
