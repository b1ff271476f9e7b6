"""The inputs of a design or a scenario, from an existing trial or its fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from crtfit._analysis import find_structure
from crtfit._data.frame import ModelFrame
from crtfit._data.groups import combine
from crtfit._data.periods import named_like_time
from crtfit._data.prepare import prepare
from crtfit._data.table import as_frame
from crtfit._data.treatment import two_levels
from crtfit._errors import DataError, ModelError, OptionError, listing, unknown, warn
from crtfit._families import get_family
from crtfit._formula.parse import parse
from crtfit._formula.source import quote
from crtfit._planning.design import Design
from crtfit._planning.natural import BASELINES, EFFECTS
from crtfit._results.fit import Fit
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
    dose, levels = frame.dose("A design"), two_levels(frame.columns[treatment]) or []
    if treated is None and isinstance(levels[0], str) and not levels[0].casefold().startswith("control"):
        raise OptionError(
            f"Which of {levels[0]!r} and {levels[1]!r} is the treatment? Name it with treated=."
        )
    if treated is not None and treated not in levels:
        raise OptionError(unknown("treated condition", treated, levels))
    return _layout(frame, 1 - dose if treated == levels[0] else dose, frame.groups.period)


def _layout(frame: ModelFrame, dose: Array, period: Codes) -> dict[str, Any]:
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
    layout: dict[str, Any] = {"treatment": treatment.reshape(shape), "size": size.reshape(shape)}
    if groups.unit is None:
        return layout
    units = int(groups.unit.max()) + 1
    visit, _ = combine([(groups.unit, units), (period, shape[1])])
    if np.bincount(visit, groups.count).max() > 1:
        layout["subclusters"] = max(round(units / shape[0]), 2)
        counts = np.bincount(groups.cluster[np.unique(groups.unit, return_index=True)[1]])
        if np.ptp(counts):
            warn(f"The clusters differ in their sub-clusters; the design gives each {layout['subclusters']}.")
    else:
        layout["cohort"] = True
        if units > layout["size"].max(axis=1).sum():
            warn("People join and leave the cohort; the design takes it as closed, with the same cell sizes.")
    return layout


def inputs_of_fit(fit: object, design: Any, changes: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of `Scenario`. Covariates leave the formula, and the variances stay as adjusted for them."""
    if not isinstance(fit, Fit):
        raise OptionError(f"from_fit takes the result of crtfit.fit, not a {type(fit).__name__}.")
    if not fit.converged:
        raise ModelError(
            "The pilot's fit did not converge, so a plan cannot rest on it. Fit a simpler model."
        )
    frame, spec, family = fit.frame, fit.frame.spec, fit.frame.family
    dose, count = frame.dose("A scenario"), frame.groups.count
    time = spec.period or next(
        (x for x in spec.covariates if named_like_time(x) and x != frame.treatment), None
    )
    period = (
        frame.groups.period if spec.period or not time else pd.factorize(frame.columns[time], sort=True)[0]
    )
    design = Design(**_layout(frame, dose, period)) if design is None else design
    design = design if isinstance(design, Design) else Design.from_dict(design)
    beta = fit.estimate.params.reshape(len(spec.outcomes), -1).T

    def predictor(value: float) -> Array:
        return frame.mean_model.matrix(frame.assigned(np.full(len(dose), value)), len(dose)) @ beta

    inputs: dict[str, Any] = {"design": design, "family": family.name, "link": family.link.name}
    inputs["formula"] = _formula(frame, time, design.n_periods)
    if spec.exposure_time:
        exposed = [k for k, name in enumerate(frame.mean_model.names) if spec.exposure_column in name]
        control: Array = frame.x @ beta - frame.x[:, exposed] @ beta[exposed]
    else:
        control = predictor(0.0)
    if not changes.keys() & set(EFFECTS):
        if spec.exposure_time:
            raise OptionError("The pilot's effect varies with exposure time. Give the effect to plan for.")
        inputs["effect"] = np.squeeze(count @ (predictor(1.0) - control) / count.sum())
    if not changes.keys() & set(BASELINES):
        # The pilot's trend carries over only to a design with as many periods.
        pooled = period if period.max() + 1 == design.n_periods else 0 * period
        share = np.equal.outer(np.arange(pooled.max() + 1), pooled) * count
        mean = share @ family.link.inverse(control + frame.groups.offset[:, None]) / share.sum(1)[:, None]
        inputs["baseline"] = np.squeeze(family.link.apply(mean))
    if fit.components.keys() - {"residual"}:
        inputs["components"] = fit.components
    else:
        inputs["correlations"] = fit.correlations
        inputs |= {"sd": fit.dispersion**0.5} if family.name == "gaussian" else {"dispersion": fit.dispersion}
    return inputs


def _formula(frame: ModelFrame, time: str | None, periods: int) -> str:
    spec, time = frame.spec, time or "period"
    outcomes = " + ".join(quote(x.text) if x.bare else x.text for x in spec.outcomes)
    effect = spec.exposure_column if spec.exposure_time else quote(str(frame.treatment))
    term = spec.term(spec.structure, time if periods > 1 else None)
    if spec.slope:
        term += f" + slope({quote(spec.slope)}{', correlated=True' * spec.correlated})"
    if spec.nested:
        term += f" + nested({quote(spec.nested)})"
    return f"{outcomes} ~ {f'{quote(time)} + ' * (periods > 1)}{effect} | {term}"
