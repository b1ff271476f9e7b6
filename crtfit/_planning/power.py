"""`crtfit.power`, and the result that it shares with `sample_size`."""

from typing import Any

import attrs
import numpy as np
import pandas as pd

from crtfit._errors import ModelError, warn
from crtfit._planning import cautions, words
from crtfit._planning.design import Design
from crtfit._planning.plan import Figures, Plan
from crtfit._planning.protocol import analysis_words, percent, test_words
from crtfit._planning.scenario import Scenario, check_scenario
from crtfit._results.base import Result
from crtfit._results.summary import WARNING, Summary


@attrs.frozen(eq=False, repr=False)
class Power(Result):
    """The power of a planned trial, with its assumptions."""

    _kind = "power"

    scenario: Scenario
    _plan: Plan
    _figures: Figures
    #: What `sample_size` solved for, and the power that it was asked to reach.
    solved_for: str | None = None
    target: float | None = None

    @property
    def power(self) -> float:
        """Under the variance that was asked for."""
        return self._figures.power[self._plan.variance]

    @property
    def power_model(self) -> float:
        """By the published, model-based formulas."""
        return self._figures.power["model"]

    @property
    def power_cr3(self) -> float:
        """With CR3 standard errors, as a default fit has; NaN if they do not exist."""
        return self._figures.power["CR3"]

    @property
    def std_error(self) -> Any:
        """The standard deviation of the estimated effect, on the link scale; an array for several outcomes."""
        errors = self._figures.std_error["model"]
        return errors.copy() if len(errors) > 1 else float(errors[0])

    @property
    def df(self) -> float:
        return self._figures.df

    @property
    def design(self) -> Design:
        return self.scenario.design

    @property
    def clusters(self) -> int:
        return self.design.n_clusters

    @property
    def size(self) -> float:
        """The mean number of people in an observed cell."""
        return round(self.design.mean_size, 6)

    @property
    def effect(self) -> Any:
        return self.scenario.effect

    @property
    def statement(self) -> str:
        """The calculation as a paragraph for a protocol."""
        analysis, test = (
            analysis_words(self.scenario, self._plan, self._figures.working),
            test_words(self._plan, self.df),
        )
        scenario, design, power = self.scenario, self.design, self._figures.power
        errors = {"model": self._plain_errors, "CR3": "Mancl-DeRouen (CR3) cluster-robust standard errors"}
        chosen, other = sorted(errors, key=lambda name: name != self._plan.variance)
        text = (
            f"We plan {words.design_words(design)}, with {words.size_words(design)}. We assume "
            f"{words.outcome_words(scenario)}, and {words.covariance_words(scenario)}. The analysis is "
            f"{analysis}, with {test}. With {errors[chosen]}, the trial has {percent(self.power)} "
            f"power to detect {words.effect_words(scenario)}"
        )
        return (
            f"{text}."
            if np.isnan(power[other])
            else f"{text}; with {errors[other]} it has {percent(power[other])}."
        )

    @property
    def _plain_errors(self) -> str:
        return (
            "model-based standard errors"
            if self._figures.working is None
            else "the large-sample sandwich variance"
        )

    @property
    def warnings(self) -> tuple[str, ...]:
        """The notes that were also issued as warnings."""
        return tuple(cautions.warnings(self.scenario, self._plan, self._figures))

    @property
    def notes(self) -> tuple[str, ...]:
        return (*self.warnings, *cautions.notes(self.scenario, self._plan, self._figures))

    def tidy(self) -> pd.DataFrame:
        """One row: the size of the trial, the effect and the power."""
        return pd.DataFrame([self._row()])

    def _row(self) -> dict[str, Any]:
        outcomes = self.scenario.spec.outcomes
        row: dict[str, Any] = {"clusters": self.clusters, "size": self.size}
        for name, values in (("effect", self.effect), ("std_error", self.std_error)):
            several = len(outcomes) > 1
            row |= (
                {f"{x.text}~{name}": v for x, v in zip(outcomes, values, strict=True)}
                if several
                else {name: values}
            )
        powers = {"power": self.power, "power_model": self.power_model, "power_cr3": self.power_cr3}
        return row | {"df": self.df} | powers

    def summary(self) -> Summary:
        analysis, test = (
            analysis_words(self.scenario, self._plan, self._figures.working),
            test_words(self._plan, self.df),
        )
        facts = [*words.scenario_facts(self.scenario), ("Analysis", analysis), ("Test", test)]
        if self.target is not None:
            found = {
                "clusters": f"{self.clusters:,} clusters are the fewest, shared in this ratio, that reach",
                "size": f"{words.numbers(self.size)} people in a cell are the fewest that reach",
                "effect": f"{words.effect_words(self.scenario)} is the least effect that reaches",
            }[str(self.solved_for)]
            facts.append(("Answer", f"{found} {100 * self.target:g}% power"))
        model = "model-based" if self._figures.working is None else "by the large-sample sandwich"
        shown = {
            "model": f"{percent(self.power_model)} {model}",
            "CR3": f"{percent(self.power_cr3)} under CR3",
        }
        facts.append(
            ("Power", "; ".join(shown[x] for x in sorted(shown, key=lambda x: x != self._plan.variance)))
        )
        title = "Power" if self.target is None else "Sample size"
        notes = [*(WARNING + x for x in self.warnings), *self.notes[len(self.warnings) :]]
        return Summary(title, [*facts, ("Statement", self.statement)], notes=notes)

    def _content(self) -> dict[str, Any]:
        plan = self._plan
        options = {
            name: getattr(plan, name) for name in ("alpha", "variance", "test", "hypothesis", "unequal")
        }
        options |= {"working": plan.working, "working_correlations": plan.working_correlations}
        solved = {"solved_for": self.solved_for, "target": self.target}
        rest = {"statement": self.statement, "scenario": self.scenario.to_dict(), "notes": self.notes}
        return self._row() | solved | options | rest


def evaluate(scenario: Scenario, plan: Plan) -> Power:
    result = Power(scenario, plan, plan.figures(scenario))
    if np.isnan(result.power):
        raise ModelError(cautions.NO_CR3)
    for message in result.warnings:
        warn(message)
    return result


def power(
    scenario: Scenario,
    alpha: float = 0.05,
    df: str | float | None = None,
    variance: str = "model",
    test: Any = None,
    unequal: str = "exact",
    *,
    working: str | None = None,
    working_correlations: dict[str, Any] | None = None,
) -> Power:
    """The power of a planned trial.

    Args:
        scenario: The design, the analysis and what is taken to be true.
        alpha: The level. Tests are two-sided, except intersection–union, which is one-sided.
        df: A number or "normal"; by default, as in a fit, the clusters less 2 for each outcome.
        variance: "model" for the published formulas, or "CR3" for what a default fit achieves.
        test: For several outcomes: "omnibus" (the default), "homogeneity", "intersection_union", or the
            rows of L in the hypothesis L · effects = 0.
        unequal: How `size_cv` enters: "exact", or Yang's "second_order" or "fourth_order".
        working: GEE's working structure if it is not the true one, such as "ind" or "exch".
        working_correlations: Its correlations; by default, what their estimates tend to.
    """
    options = (alpha, df, variance, test, unequal, working, working_correlations)
    return evaluate(scenario, Plan.of(check_scenario(scenario), *options))
