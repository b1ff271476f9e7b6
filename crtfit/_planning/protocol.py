"""The planned analysis and test, in words."""

import numpy as np

from crtfit._errors import listing
from crtfit._planning import words
from crtfit._planning.covariance import Covariance
from crtfit._planning.plan import Plan
from crtfit._planning.scenario import Scenario

_TESTS = {
    "wald": "a two-sided Wald test",
    "omnibus": "a two-sided omnibus test that no outcome is affected",
    "homogeneity": "a two-sided test that all outcomes have the same effect",
    "intersection_union": "an intersection-union test that every outcome is affected, each one-sided",
}


def analysis_words(scenario: Scenario, plan: Plan, working: Covariance | None) -> str:
    link, linear = f" with the {scenario.family.link.name} link", scenario.family.linear
    if working is not None:
        values = f" ({words.correlation_words(working)})" if working.model.parameters else ""
        text = f"GEE{link} and a working {working.model.structure.description} correlation{values}"
    elif scenario.covariance.marginal:
        text = "a linear mixed model or GEE" if linear else f"GEE{link}"
        text += " under that correlation"
    elif linear:
        text = f"a {'multivariate ' * (len(scenario.spec.outcomes) > 1)}linear mixed model"
    else:
        text = f"a generalised linear mixed model{link} (power by the method of Xia et al. 2021)"
    if adjusted := [*filter(None, [scenario.means.period]), *(x.name for x in scenario.covariates)]:
        text += f", adjusted for {listing(adjusted)}"
    if plan.unequal != "exact":
        text += f" (unequal sizes by the {plan.unequal.replace('_', '-')} correction of Yang et al.)"
    return text


def test_words(plan: Plan, df: float) -> str:
    name = _TESTS.get(
        plan.test, f"a two-sided test that the contrast {words.numbers(plan.hypothesis)} is zero"
    )
    joint = len(plan.hypothesis) > 1 and plan.test != "intersection_union"
    if np.isinf(df):
        reference = f"the {'chi-squared' if joint else 'normal'} distribution"
    else:
        reference = f"{f'F with {len(plan.hypothesis)} and' if joint else 't with'} {df:g} degrees of freedom"
    return f"{name} at the {100 * plan.alpha:g}% level, on {reference}"


def percent(power: float) -> str:
    return "none" if np.isnan(power) else "over 99.9%" if power > 0.9995 else f"{power:.1%}"
