"""`crtfit.power_grid`: power, or a sample size, at every combination of some inputs."""

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import attrs
import numpy as np
import pandas as pd

from crtfit._errors import CrtfitError, OptionError, check_choice, check_count
from crtfit._planning.inputs import as_plain, check_keys, floats, table
from crtfit._planning.power import power
from crtfit._planning.sample_size import OPTIONS, SOLVERS, sample_size
from crtfit._planning.scenario import Scenario, check_scenario
from crtfit._planning.words import design_words
from crtfit._results.base import Result
from crtfit._results.summary import Summary

MOST_POINTS = 100_000
_OPTIONS = OPTIONS | {"power": False, "solve_for": False}


def power_grid(scenario: Scenario, vary: Mapping[str, Iterable[Any]], **options: Any) -> pd.DataFrame:
    """One row for each combination of the values in `vary`, the last name changing fastest.

    Args:
        scenario: What stays the same.
        vary: Lists of values, by the names that `Scenario.replace` takes or by those of `options`.
        **options: Those of `crtfit.power`. With `power=` or `solve_for=`, each row is a `sample_size`,
            and the power that it was asked for is the column `target`.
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
        rows.append(point | {name: x for name, x in result._row().items() if name not in point})
    return pd.DataFrame(rows)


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
    """A grid with the facts of the scenario that it varies, for the command line."""

    _kind = "power_grid"

    table: pd.DataFrame
    facts: list[tuple[str, str]]

    def tidy(self) -> pd.DataFrame:
        return self.table

    def summary(self) -> Summary:
        return Summary("Power over a grid", self.facts, [("Each row changes the scenario above", self.table)])
