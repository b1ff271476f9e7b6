"""`crtfit.power_grid`: power, or a sample size, at every combination of some inputs."""

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import attrs
import numpy as np
import pandas as pd

from crtfit._errors import CrtfitError, OptionError, check_choice, check_count
from crtfit._planning.cautions import assumptions
from crtfit._planning.inputs import as_plain, check_keys, floats, table
from crtfit._planning.power import power
from crtfit._planning.sample_size import OPTIONS, SOLVERS, sample_size
from crtfit._planning.scenario import Scenario, check_scenario
from crtfit._planning.words import design_words
from crtfit._results.base import Result
from crtfit._results.summary import WARNING, Summary

MOST_POINTS = 100_000
_OPTIONS = OPTIONS | {"power": False, "solve_for": False}


def power_grid(scenario: Scenario, vary: Mapping[str, Iterable[Any]], **options: Any) -> pd.DataFrame:
    """One row for each combination of the values in `vary`, the last name changing fastest.

    Args:
        scenario: What stays the same.
        vary: Lists of values, by the names that `Scenario.replace` takes or by those of `options`.
        **options: Those of `crtfit.power`. With `power=` or `solve_for=`, each row is a `sample_size`,
            and the power that it was asked for is the column `target`.

    Returns:
        The inputs and the results. If any row has warnings, a last column `warning` holds each row's.
        `attrs["crtfit_notes"]` says what the rows assume, where a reader might not.
    """
    check_scenario(scenario)
    check_keys("power_grid", options, _OPTIONS)
    axes = {name: as_plain(values) for name, values in table("vary", vary).items()}
    for name, values in axes.items():
        if not isinstance(values, list) or not values:
            raise OptionError(f"In a grid, {name} needs a list of one or more values, not {values!r:.80}.")
        if name in options:
            raise OptionError(f"{name} is both fixed and varied. Give it once.")
    if (points := math.prod(map(len, axes.values()))) > MOST_POINTS:
        raise OptionError(f"This grid has {points:,} points; the limit is {MOST_POINTS:,}.")
    solving = bool({"power", "solve_for"} & {*options, *axes})
    unknowns = axes.get("solve_for", [options.get("solve_for", "clusters")]) if solving else []
    solved = {check_choice("solve_for", name, SOLVERS) for name in unknowns}
    if both := sorted(solved & {name.removeprefix("design.") for name in axes}):
        raise OptionError(f"{both[0]} is solved for, so it cannot be varied too.")
    rows = []
    notes: list[str] = []
    for values in itertools.product(*axes.values()):
        point = dict(zip(axes, values, strict=True))
        chosen = options | {name: x for name, x in point.items() if name in _OPTIONS}
        changes = {name: x for name, x in point.items() if name not in _OPTIONS}
        try:
            if str(chosen.get("solve_for", "clusters" * solving)).lower() == "clusters":
                changes |= _start(scenario, changes)
            result = (sample_size if solving else power)(scenario.replace(**changes), **chosen)
        except CrtfitError as error:
            where = ", ".join(f"{name}={x!r:.60}" for name, x in point.items())
            raise type(error)(f"At {where}: {error}") from None
        point.pop("power", None)
        point |= {"design": design_words(result.design)} if "design" in point else {}
        point |= {"target": result.target} if solving else {}
        point |= {name: x for name, x in result._row().items() if name not in point}
        rows.append(point | {"warning": " ".join(result.warnings)})
        notes += assumptions(result.scenario)
    return grid_table(rows, notes)


def grid_table(rows: list[dict[Any, Any]], notes: Iterable[str]) -> pd.DataFrame:
    """The rows as a table, with their `warning` last, or left out if none has one."""
    found, warnings = pd.DataFrame(rows), [row.get("warning", "") for row in rows]
    found = found.drop(columns="warning", errors="ignore")
    found = found.assign(warning=warnings) if any(warnings) else found
    if distinct := tuple(dict.fromkeys(notes)):
        found.attrs["crtfit_notes"] = distinct
    return found


def _start(scenario: Scenario, changes: Mapping[str, Any]) -> dict[str, Any]:
    """Clusters that new sequences or shares can divide. Their number is solved for, so only the ratio counts."""
    given = {name.removeprefix("design."): value for name, value in changes.items()}
    if given.get("allocation") is not None:
        return {"clusters": floats("allocation", given["allocation"]).sum()}
    if "sequences" in given and np.ptp(np.bincount(scenario.design.kinds.sequence_of)) == 0:
        return {"clusters": check_count("sequences", given["sequences"], 2), "allocation": None}
    return {}


@attrs.frozen(eq=False, repr=False)
class Grid(Result):
    """A grid with the facts of the scenario that it varies, for the command line and spec files."""

    _kind = "power_grid"

    table: pd.DataFrame
    facts: list[tuple[str, str]]
    _title: str = "Power over a grid"
    _caption: str = "Each row changes the scenario above"

    def tidy(self) -> pd.DataFrame:
        return self.table

    def summary(self) -> Summary:
        notes = list(self.table.attrs.get("crtfit_notes", ()))
        if "warning" not in self.table:
            return Summary(self._title, self.facts, [(self._caption, self.table)], notes)
        # A sentence is too wide for a column, so a row shows its warning's number.
        texts = self.table["warning"]
        numbers = {text: str(k) for k, text in enumerate(dict.fromkeys(filter(None, texts)), 1)}
        tables = [
            (self._caption, self.table.assign(warning=[numbers.get(text, "") for text in texts])),
            ("Warnings", pd.DataFrame({"warning": list(numbers.values()), "text": list(numbers)})),
        ]
        note = f"The grid has a warning in {(texts != '').sum():,} of its {len(texts):,} rows."
        return Summary(self._title, self.facts, tables, [WARNING + note, *notes])
