"""Read the scenarios of a study."""

from collections.abc import Mapping
from typing import Any

import attrs

from crtfit._errors import OptionError
from crtfit._planning.inputs import as_plain, check_keys, place, table
from crtfit._planning.scenario import Scenario, check_scenario
from crtfit._simulation.methods import Method, check_labels, labelled, read_methods
from crtfit._simulation.simulate import Custom, read_generator

_KEYS = {"scenario": True, "label": False, "values": False, "generator": False, "analyses": False}


@attrs.frozen(eq=False)
class Case:
    """A scenario with all that a study does to it."""

    #: Its place in the study, from 1, which enters its seeds.
    number: int
    label: str
    scenario: Scenario
    #: Further columns for its rows of the table.
    values: dict[str, Any]
    generator: Custom | None
    methods: tuple[Method, ...]

    @property
    def where(self) -> str:
        return f"In scenario {self.label!r}"


def read_cases(scenarios: Any, analyses: Any, generator: Any) -> list[Case]:
    by_label = isinstance(scenarios, Mapping) and not (
        "scenario" in scenarios and not all(isinstance(x, Scenario) for x in scenarios.values())
    )
    cases = []
    for number, (label, entry) in enumerate(labelled("scenario", scenarios, by_label), 1):
        given = table("a scenario", entry) if isinstance(entry, Mapping) else {"scenario": entry}
        given = {key: value for key, value in given.items() if value is not None or key == "scenario"}
        label = str(given.get("label", number if label is None else label))
        with place(f"In scenario {label!r}"):
            check_keys("study's scenario", given, _KEYS)
            scenario = check_scenario(given["scenario"])
            values = as_plain(table("values", given.get("values", {})))
            custom = read_generator(given.get("generator", generator), {})
            if (chosen := given.get("analyses", analyses)) is None:
                raise OptionError("No analysis is given. For the scenario's own formula, pass {}.")
            cases.append(Case(number, label, scenario, values, custom, read_methods(chosen, scenario)))
    check_labels("scenarios", [case.label for case in cases])
    return cases
