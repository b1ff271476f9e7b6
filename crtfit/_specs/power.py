"""A spec of the kind "power": power, sample size or relative efficiency, for one scenario or a grid."""

from typing import Any

import pandas as pd

from crtfit._planning.efficiency import relative_efficiency
from crtfit._planning.grid import Grid, grid_table, power_grid
from crtfit._planning.natural import EFFECTS
from crtfit._planning.plan import Plan
from crtfit._planning.power import power
from crtfit._planning.sample_size import OPTIONS, sample_size
from crtfit._planning.words import scenario_facts
from crtfit._results.base import Result
from crtfit._specs.grid import Case, read_cases
from crtfit._specs.record import Work
from crtfit._specs.section import NUMBER, NUMBERS, TABLE, TEXT, WHOLE, Section

KEYS = {"scenario": TABLE, "grid": TABLE, "power": TABLE, "efficiency": TABLE}
REQUIRED = ("scenario",)

_POWER = dict.fromkeys(("variance", "unequal", "working", "solve_for"), TEXT)
_POWER |= {"alpha": NUMBER, "power": NUMBER, "df": TEXT | NUMBER, "test": TEXT | NUMBERS}
_POWER["working_correlations"] = TABLE
_EFFICIENCY = {"pattern": TEXT | WHOLE, "first_share": NUMBER, "smallest": WHOLE, "draws": WHOLE}


def prepare(spec: Section, seed: int) -> Work:
    efficiency = "efficiency" in spec.values
    if efficiency and "power" in spec.values:
        raise spec.error("A spec has [power] or [efficiency], not both.", "efficiency")
    kind, types = ("efficiency", _EFFICIENCY) if efficiency else ("power", _POWER)
    section = spec.section(kind)
    fixed = section.check(types)
    cases = read_cases(spec, types, fixed)
    for case in [] if efficiency else cases:
        with section.placing(case=case.name):
            Plan.of(case.scenario, **{key: x for key, x in case.options.items() if key in OPTIONS})
        solved = case.options.get("solve_for", "clusters").lower()
        if _solving(case) and case.varied & set(EFFECTS if solved in EFFECTS else [solved]):
            raise spec.section("grid").error(f"{solved} is solved for, so it cannot be varied too.")

    def one(case: Case) -> Result:
        if efficiency:
            return relative_efficiency(case.scenario, seed=seed, **case.options)
        return (sample_size if _solving(case) else power)(case.scenario, **case.options)

    def do() -> dict[str, Result]:
        rows: list[dict[Any, Any]] = []
        notes: list[str] = []
        for case in cases:
            with section.placing(case=case.name):
                if not case.labels:
                    return {kind: one(case)}
                table = _marked(one(case)) if efficiency else power_grid(case.scenario, {}, **case.options)
            if clash := [x for x in case.labels if x in table and TABLE.holds(spec.values["grid"][x])]:
                raise spec.section("grid").error(
                    "The results have a column of this name. Rename the axis.", clash[0]
                )
            # The power that was asked for is the column `target`; `power` is what the trial found has.
            labels = {name: x for name, x in case.labels.items() if name != "power"}
            rows += [dict.fromkeys(labels) | row | labels for row in table.to_dict("records")]
            notes += table.attrs.get("crtfit_notes", ())
        facts = [*scenario_facts(cases[0].scenario), *((key, str(x)) for key, x in fixed.items())]
        title = "Relative efficiency over a grid" if efficiency else "Power over a grid"
        caption = "The facts above are those of the first case"
        return {kind: Grid(grid_table(rows, notes), facts, title, caption)}

    return Work(do, seed if efficiency else None)


def _marked(result: Result) -> pd.DataFrame:
    return result.tidy().assign(warning=" ".join(result._warnings()))


def _solving(case: Case) -> bool:
    return bool(case.options.keys() & {"power", "solve_for"})
