"""Build a `ModelFrame` from a formula and data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from crtfit import _limits
from crtfit._algebra.segments import Segments
from crtfit._data.aliasing import triangle
from crtfit._data.columns import Column
from crtfit._data.exposure_time import with_exposure_time
from crtfit._data.frame import ModelFrame, Sample
from crtfit._data.groups import Groups, combine, renumber, summarise
from crtfit._data.mean_model import MeanModel
from crtfit._data.periods import natural_order, order_periods
from crtfit._data.records import Records, read_records
from crtfit._data.table import as_frame, as_values, ranks
from crtfit._data.treatment import as_dose, two_levels
from crtfit._errors import DataError, ModelError, OptionError, listing, plural, unknown
from crtfit._families import Family
from crtfit._formula.spec import ModelSpec
from crtfit._structures.base import Structure
from crtfit._structures.model import CovarianceModel
from crtfit._types import Array, Codes


def prepare(
    spec: ModelSpec,
    data: Any,
    family: Family,
    structure: Structure,
    trials: str | None = None,
    exposure: str | None = None,
    treatment: str | None = None,
) -> ModelFrame:
    """Check the data, drop incomplete rows, order the periods and collapse like rows."""
    if trials is not None and family.name != "binomial":
        raise OptionError('trials= gives the denominators of a binomial outcome. Add family="binomial".')
    if exposure is not None and family.link.name != "log":
        raise OptionError('exposure= enters as its log, so it needs a log link, as under family="poisson".')
    data = as_frame(
        data, spec, spec.columns, {"trials": trials, "exposure": exposure, "treatment": treatment}
    )
    if treatment is not None and treatment not in spec.covariates:
        raise OptionError(
            f"treatment= must be in the mean model. {unknown('covariate', treatment, spec.covariates)}"
        )
    records = read_records(spec, data, family, trials, exposure)
    notes = [*data.attrs.get("crtfit_notes", ()), *records.notes]

    group, example = combine(records.keys())
    clusters = _used(records.cluster, example)
    clusters = clusters[natural_order(records.cluster.levels[clusters])]
    periods, period_labels = _periods(spec, structure, records, example, notes)
    _check_clusters(spec, len(clusters))
    cluster = ranks(clusters, len(records.cluster.levels))[records.cluster.codes[example]]
    period = np.zeros_like(cluster)
    if records.period is not None:
        period = ranks(periods, len(records.period.levels))[records.period.codes[example]]
    person = (
        cluster if records.unit is None else cluster * len(records.unit.levels) + records.unit.codes[example]
    )
    order = np.argsort(person * (len(periods) + 1) + period, kind="stable")
    if (order[1:] < order[:-1]).any():
        renumber(group, ranks(order, len(order)))
        example = example[order]

    columns = {
        name: as_values(spec, column, column.codes[example], periods if name == spec.period else None)
        for name, column in records.covariates.items()
    }
    labels = tuple(records.cluster.levels[clusters].tolist())
    columns = with_exposure_time(spec, columns, cluster[order], period[order], labels)
    sample = Sample(data.index, records.kept, group, records.y, records.trials, records.dropped)
    mean_model, x = _matrix(spec, columns, sample, example)
    groups = Groups(
        cluster[order],
        period[order],
        None if records.unit is None else Segments.of(person[order]).index,
        *summarise(group, len(example), records.y, records.trials),
        offset=np.zeros(len(example)) if records.offset is None else records.offset[example],
        slope=_slope(spec, columns, notes),
    )
    if groups.count.sum() <= x.shape[1]:
        raise ModelError(
            f"{plural(groups.count.sum(), 'row')} cannot support {plural(x.shape[1], 'coefficient')}."
        )
    return ModelFrame(
        spec=spec,
        family=family,
        model=CovarianceModel.of(spec, structure, max(len(periods), 1)),
        mean_model=mean_model,
        groups=groups,
        x=x,
        inverse_basis=triangle(x, groups.count, mean_model.names),
        columns=columns,
        clusters=labels,
        periods=period_labels,
        sample=sample,
        trials=trials,
        exposure=exposure,
        named_treatment=treatment,
        notes=tuple(dict.fromkeys(notes)),
        warnings=_alike_labels([records.cluster, *records.covariates.values()]),
    )


def _used(column: Column, example: Codes) -> Codes:
    return np.flatnonzero(np.bincount(column.codes[example]))


def _check_clusters(spec: ModelSpec, count: int) -> None:
    if count < 3:
        raise ModelError(
            f"{spec.cluster!r} has {plural(count, 'cluster')} in the rows used. At least 3 are needed to tell "
            "an effect from the variation between clusters. Is it the column of the unit of randomisation?"
        )


def _periods(
    spec: ModelSpec, structure: Structure, records: Records, example: Codes, notes: list[str]
) -> tuple[Codes, tuple[Any, ...]]:
    """The codes of the periods in use, in time order, and their labels."""
    if (column := records.period) is None:
        return np.zeros(0, dtype=int), ()
    used = _used(column, example)
    if len(used) > _limits.PERIODS:
        raise DataError(
            f"{spec.period!r} has {len(used):,} distinct values, and a trial may have {_limits.PERIODS} periods. "
            f"If it is a person's id, write + nested({spec.period}); if it is a date, group it into periods."
        )
    order, found = order_periods(
        column.name, column.levels[used], column.kind, structure.ordered or spec.exposure_time is not None
    )
    notes += found
    return used[order], tuple(column.levels[used[order]].tolist())


def _matrix(
    spec: ModelSpec, columns: Mapping[str, Any], sample: Sample, example: Codes
) -> tuple[MeanModel, Array]:
    """The mean model and its matrix for the groups."""
    if all(factor.row_wise for factor in spec.factors):
        mean_model, x = MeanModel.build(spec, columns, len(example))
    else:
        # A transform such as center() learns from the whole column, so it must see every row.
        rows = {name: values[sample.group] for name, values in columns.items()}
        mean_model, full = MeanModel.build(spec, rows, len(sample.group))
        x = full[example]
        if (differs := np.abs(full - x[sample.group]) > 1e-9 * np.abs(full).max(axis=0)).any():
            raise spec.mean_span.error(
                f"{mean_model.names[differs.any(axis=0).argmax()]} differs between rows with the same values. "
                "Make it a column of the data."
            )
    if not np.isfinite(x).all():
        wrong = ~np.isfinite(x)
        row = int(np.argmax(sample.spread(wrong[sample.group].any(axis=1).astype(float)) == 1))
        raise DataError(
            f"{listing(np.array(mean_model.names)[wrong.any(axis=0)], most=3)} is not a finite number in row {row + 1}."
        )
    return mean_model, x


def _slope(spec: ModelSpec, columns: Mapping[str, Any], notes: list[str]) -> Array | None:
    if spec.slope is None:
        return None
    if (levels := two_levels(columns[spec.slope])) is None:
        raise spec.structure_span.find(spec.slope).error(
            f"slope() is a random intervention effect: {spec.slope!r} must have two levels, or vary within [0, 1]."
        )
    if levels != [0, 1]:
        notes.append(f"The random slope applies where {spec.slope} is {levels[1]!r}, against {levels[0]!r}.")
    return as_dose(columns[spec.slope], levels)


def _alike_labels(columns: list[Column]) -> tuple[str, ...]:
    """Warn of labels that differ only in case, which are more often a slip than two levels."""
    found = []
    for column in columns:
        if column.kind == "text":
            alike = pd.Index(np.strings.lower(column.levels)).duplicated(keep=False)
            if alike.any():
                labels = listing(map(repr, column.levels[alike].tolist()), most=6)
                found.append(
                    f"In {column.name!r}, {labels} differ only in case and were taken as different levels."
                )
    return tuple(dict.fromkeys(found))
