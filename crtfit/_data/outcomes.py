"""Read and check the outcomes, and the columns that go with them: trials and exposure."""

from typing import Any

import numpy as np
import pandas as pd

from crtfit._data.columns import read_covariate, read_numbers, where
from crtfit._data.encoding import evaluate
from crtfit._errors import DataError
from crtfit._families import Family
from crtfit._formula.expression import Expression
from crtfit._formula.spec import ModelSpec
from crtfit._types import Array, Mask


def read_expression(
    spec: ModelSpec, expression: Expression, data: pd.DataFrame
) -> tuple[Array, tuple[str, ...]]:
    """An outcome or offset for every row, NaN where a column that it uses is missing; and notes."""
    if expression.bare:
        return read_numbers(data[expression.text])
    columns = [read_covariate(data[name]) for name in expression.columns]
    present = np.logical_and.reduce([column.codes >= 0 for column in columns])
    table = {
        x.name: x.levels.astype(float if x.kind == "number" else object)[x.codes[present]] for x in columns
    }
    values = np.full(len(data), np.nan)
    values[present] = evaluate(spec, expression, table)
    if (wrong := present & ~np.isfinite(values)).any():
        raise DataError(
            f"{where(data[columns[0].name], wrong)}, where {expression.text} is not a finite number."
        )
    return values, tuple(note for column in columns for note in column.notes)


def check_outcome(name: str, y: Array, trials: Array | None, family: Family, index: "pd.Index[Any]") -> None:
    """Refuse values that the family cannot produce."""
    if family.name == "gaussian":
        return
    rules = [(y < 0, "but a count cannot be negative"), (y > np.floor(y), "but it must be a whole number")]
    if family.name == "binomial" and trials is None:
        advice = "but a binomial outcome is 0 or 1. For counts of events, give their denominators as trials="
        rules = [((y != 0) & (y != 1) & ~np.isnan(y), advice)]
    elif trials is not None:
        rules.append((y > trials, "which is more events than trials"))
    _enforce(name, y, index, rules)


def read_trials(data: pd.DataFrame, name: str) -> tuple[Array, tuple[str, ...]]:
    values, notes = read_numbers(data[name])
    wrong = (values < 0) | (values > np.floor(values))
    _enforce(name, values, data.index, [(wrong, "but trials must be whole numbers, and not negative")])
    return values, notes


def read_log_exposure(data: pd.DataFrame, name: str) -> tuple[Array, tuple[str, ...]]:
    values, notes = read_numbers(data[name])
    _enforce(name, values, data.index, [(values <= 0, "but exposure must be positive")])
    return np.log(values), notes


def _enforce(name: str, values: Array, index: "pd.Index[Any]", rules: list[tuple[Mask, str]]) -> None:
    for wrong, reason in rules:
        if wrong.any():
            shown = values.astype(object)
            shown[wrong.argmax()] = float(x) if (x := values[wrong.argmax()]) % 1 else int(x)
            raise DataError(f"{where(pd.Series(shown, index, name=name), wrong)}, {reason}.")
