"""Find the treatment, and code a column of conditions."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from crtfit._data.groups import Groups
from crtfit._data.periods import named_like_time
from crtfit._formula.spec import ModelSpec
from crtfit._types import Array


def named_like_treatment(name: str) -> bool:
    return bool(re.search(r"trt|treat|interv|alloc|condition|(?<![a-z])(arm|group|tx)", name.lower()))


def two_levels(values: Any) -> list[Any] | None:
    """The control's and the treatment's value, if a column has two levels or lies within [0, 1]."""
    if isinstance(values, pd.Categorical):
        return list(values.categories) if len(values.categories) == 2 else None
    low, high = values.min().item(), values.max().item()
    if 0 <= low < high <= 1:
        return [0, 1]
    return [low, high] if low < high and ((values == low) | (values == high)).all() else None


def as_dose(values: Any, levels: list[Any]) -> Array:
    """A column of conditions as 0 for the control and 1 for the treatment."""
    if isinstance(values, pd.Categorical):
        return values.codes.astype(float)
    return (values - levels[0]) / (levels[1] - levels[0])


def from_dose(dose: Array, like: Any, levels: list[Any]) -> Any:
    """The inverse of `as_dose`."""
    if isinstance(like, pd.Categorical):
        return pd.Categorical.from_codes(dose.astype(int), dtype=like.dtype)
    values = levels[0] + dose * (levels[1] - levels[0])
    return values.astype(like.dtype) if (values % 1 == 0).all() else values


def cell_level(spec: ModelSpec, columns: Mapping[str, Any], groups: Groups) -> list[str]:
    """The covariates that could have been randomised: factors or doses that are constant within cells."""
    times = [spec.period] if spec.period else [name for name in spec.covariates if named_like_time(name)]
    period = groups.period if spec.period or not times else pd.factorize(columns[times[0]])[0]
    cell = groups.cluster * (period.max() + 1) + period
    found = []
    for name in spec.covariates:
        values = columns[name]
        labelled = isinstance(values, pd.Categorical)
        if name in (*times, spec.cluster) or not (labelled or two_levels(values)):
            continue
        values = values.codes if labelled else values
        typical = np.empty(cell.max() + 1, dtype=values.dtype)
        typical[cell] = values
        if (typical[cell] == values).all():
            found.append(name)
    return found


def likely_treatments(spec: ModelSpec, columns: Mapping[str, Any], constant: list[str]) -> list[str]:
    """Which of the `cell_level` covariates could be the treatment. They need not have two levels."""
    found = [name for name in constant if two_levels(columns[name])] or constant
    if spec.slope in found:
        return [str(spec.slope)]
    # Beside a three-level `arm`, a two-level covariate is a stratum and not the treatment.
    named = list(filter(named_like_treatment, constant))
    return named if named and not set(named) & set(found) else found
