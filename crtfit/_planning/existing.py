"""The design of an existing trial, from its data."""

from typing import Any

import numpy as np
import pandas as pd

from crtfit._analysis import find_structure
from crtfit._data.frame import ModelFrame
from crtfit._data.groups import combine
from crtfit._data.prepare import prepare
from crtfit._data.table import as_frame
from crtfit._errors import DataError, OptionError, listing, unknown, warn
from crtfit._families import get_family
from crtfit._formula.parse import parse
from crtfit._formula.source import quote
from crtfit._types import Array, Codes

_STAND_IN = "outcome_not_needed"


def layout_of_data(
    data: Any,
    cluster: str,
    period: str | None,
    treatment: str,
    treated: Any,
    nested: str | None,
    trials: str | None,
) -> dict[str, Any]:
    """The arguments of `Design`. The columns are read, and the periods ordered, as a fit would."""
    roles = {"cluster": cluster, "period": period, "treatment": treatment, "nested": nested, "trials": trials}
    data = as_frame(data, parse("y ~ 1 | ind(cluster)"), (), roles)
    data = data[list(dict.fromkeys(filter(None, roles.values())))].assign(
        **{_STAND_IN: np.arange(len(data)) % 2}
    )
    if trials is not None:
        data[_STAND_IN] *= (
            (pd.to_numeric(data[trials], errors="coerce") > 0).fillna(False).to_numpy(dtype=bool)
        )
    # decay() insists that the order of the periods be certain, which a design needs too.
    term = f"ind({quote(cluster)})" if period is None else f"decay({quote(cluster)}, {quote(period)})"
    spec = parse(
        f"{_STAND_IN} ~ {quote(treatment)} | {term}" + (f" + nested({quote(nested)})" if nested else "")
    )
    frame = prepare(spec, data, get_family("binomial"), find_structure(spec), trials, None, treatment)
    if (dropped := len(data) - len(frame.sample.group)) > 0:
        warn(
            f"{dropped:,} rows lack {listing(frame.sample.dropped, 'or')} and are not counted in the design."
        )
    dose = frame.dose("A design")
    return layout(frame, 1 - dose if treated_first(frame, treated) else dose, frame.groups.period)


def treated_first(frame: ModelFrame, treated: Any) -> bool:
    """Whether the label that a fit takes as its reference is the treated condition's."""
    levels = frame.treatment_levels
    if treated is None and isinstance(levels[0], str) and not levels[0].casefold().startswith("control"):
        raise OptionError(
            f"Which of {levels[0]!r} and {levels[1]!r} is the treatment? Name it with treated=."
        )
    if treated is not None and treated not in levels:
        raise OptionError(unknown("treated condition", treated, levels))
    return bool(treated == levels[0])


def layout(frame: ModelFrame, dose: Array, period: Codes) -> dict[str, Any]:
    """The arguments of `Design`, from each group's treatment and period (G,)."""
    groups, shape = frame.groups, (frame.n_clusters, int(period.max()) + 1)
    cell = groups.cluster * shape[1] + period
    size, treatment = (
        np.bincount(cell, groups.count, shape[0] * shape[1]),
        np.full(shape[0] * shape[1], np.nan),
    )
    treatment[cell] = dose
    if (mixed := treatment[cell] != dose).any():
        raise DataError(
            f"{frame.spec.cluster} {frame.clusters[groups.cluster[mixed.argmax()]]!r} has treated and untreated "
            "rows in one period, so the data state no cluster randomized design. Is the period named?"
        )
    found: dict[str, Any] = {"treatment": treatment.reshape(shape), "size": size.reshape(shape)}
    if groups.unit is None:
        return found
    units = int(groups.unit.max()) + 1
    visit, _ = combine([(groups.unit, units), (period, shape[1])])
    if np.bincount(visit, groups.count).max() > 1:
        found["subclusters"] = max(round(units / shape[0]), 2)
        counts = np.bincount(groups.cluster[np.unique(groups.unit, return_index=True)[1]])
        if np.ptp(counts):
            warn(f"The clusters differ in their sub-clusters; the design gives each {found['subclusters']}.")
    else:
        found["cohort"] = True
        if units > found["size"].max(axis=1).sum():
            warn("People join and leave the cohort; the design takes it as closed, with the same cell sizes.")
    return found
