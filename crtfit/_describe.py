"""`crtfit.describe`: the trial as the data show it. It builds no model, so it works where a fit cannot."""

from typing import Any

import numpy as np
import pandas as pd

from crtfit import _limits
from crtfit._analysis import find_structure
from crtfit._data.groups import Groups, combine, summarise
from crtfit._data.periods import natural_order, order_periods
from crtfit._data.prepare import _alike_labels
from crtfit._data.records import Records, read_records
from crtfit._data.table import as_frame, as_values, covariate, ranks
from crtfit._errors import DataError, OptionError, unknown, warn
from crtfit._families import get_family
from crtfit._formula.parse import parse
from crtfit._report.description import Description
from crtfit._report.layout import Layout
from crtfit._types import Codes


def describe(
    formula: str,
    data: Any,
    *,
    family: str | None = None,
    trials: str | None = None,
    exposure: str | None = None,
    treatment: str | None = None,
) -> Description:
    """Describe a trial: its sequences, sizes, missing data and outcomes by condition.

    Args:
        formula: As for `fit`. It names the columns, and so decides which rows are complete.
        data: A pandas, Polars or Arrow table. It is not changed.
        family: Checks the outcome, and adds counts of events. By default "binomial" with `trials`,
            "poisson" with `exposure`, and else "gaussian".
        trials: The column of denominators; the outcome then counts events.
        exposure: The column of person-time, for rates.
        treatment: The treatment's column, where it cannot be told from the data.
    """
    spec = parse(formula)
    find_structure(spec)
    usual = "binomial" if trials is not None else "poisson" if exposure is not None else "gaussian"
    chosen = get_family(usual if family is None else family, None)
    if trials is not None and chosen.name != "binomial":
        raise OptionError('trials= gives the denominators of a binomial outcome. Use family="binomial".')
    data = as_frame(
        data, spec, spec.columns, {"trials": trials, "exposure": exposure, "treatment": treatment}
    )
    if treatment is not None and treatment not in spec.covariates:
        raise OptionError(
            f"treatment= must be in the mean model. {unknown('covariate', treatment, spec.covariates)}"
        )
    records = read_records(spec, data, chosen, trials, exposure)
    notes = [*data.attrs.get("crtfit_notes", ()), *records.notes]

    group, example = combine(records.keys())
    used, place = np.unique(records.cluster.codes[example], return_inverse=True)
    order = natural_order(records.cluster.levels[used])
    cluster, clusters = ranks(order, len(order))[place], tuple(records.cluster.levels[used[order]].tolist())
    period, periods = _periods(records, example, notes)
    groups = Groups(
        cluster,
        period,
        None
        if records.unit is None
        else pd.factorize(cluster * len(records.unit.levels) + records.unit.codes[example])[0],
        *summarise(group, len(example), records.y, records.trials),
        offset=np.zeros(len(example)) if records.offset is None else records.offset[example],
        slope=None,
    )
    columns = {name: as_values(spec, x, x.codes[example]) for name, x in records.covariates.items()}
    layout = Layout.of(spec, groups, columns, clusters, periods, treatment, chosen.name, exposure)
    result = Description(
        layout,
        len(group),
        len(data),
        records.dropped,
        tuple(dict.fromkeys(notes)),
        _losses(layout, records, data),
        _alike_labels([records.cluster, *records.covariates.values()]),
    )
    for message in result.warnings:
        warn(message)
    return result


def _periods(records: Records, example: Codes, notes: list[str]) -> tuple[Codes, tuple[Any, ...]]:
    """Each group's period, and the labels in time order. An order that is not certain is only noted."""
    if (column := records.period) is None:
        return np.zeros(len(example), dtype=np.intp), ()
    used, period = np.unique(column.codes[example], return_inverse=True)
    if len(used) > _limits.PERIODS:
        raise DataError(
            f"{column.name!r} has {len(used):,} distinct values, and a trial may have {_limits.PERIODS} periods. "
            f"If it is a person's id, write + nested({column.name}); if it is a date, group it into periods."
        )
    try:
        order, _ = order_periods(column.name, column.levels[used], column.kind, lags=True)
    except DataError:
        order, _ = order_periods(column.name, column.levels[used], column.kind, lags=False)
        notes.append(
            f"The order of the periods in {column.name!r} cannot be told from their labels, so the sequences "
            "may be shown out of order. Number the periods, or make the column dates or an ordered categorical."
        )
    return ranks(order, len(order))[period], tuple(column.levels[used[order]].tolist())


def _losses(layout: Layout, records: Records, data: pd.DataFrame) -> pd.DataFrame | None:
    """The rows given and dropped in each condition. One that lost every row has its line too."""
    if records.kept is None or layout.treatment is None:
        return None
    column = covariate(layout.spec, data, layout.treatment)
    arm_of, arms = layout.arms
    known = {level: arms[arm] for level, arm in zip(layout.levels, arm_of, strict=True)}
    names = [known.get(x, f"{column.name} = {x}") for x in column.levels.tolist()] + [
        f"{column.name} missing"
    ]
    codes = np.where(column.codes < 0, len(names) - 1, column.codes.astype(np.intp))
    counts = {"rows": codes, "dropped": codes[~records.kept]}
    table = pd.DataFrame({name: np.bincount(x, minlength=len(names)) for name, x in counts.items()}, names)
    table = table.groupby(level=0).sum().loc[list(dict.fromkeys([*arms, *names]))].query("rows > 0")
    return table.assign(percent=100 * table["dropped"] / table["rows"]).reset_index(names="condition")
