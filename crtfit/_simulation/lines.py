"""The lines of a scenario's part of the table."""

from typing import NamedTuple

import numpy as np

from crtfit._errors import OptionError
from crtfit._planning.inputs import place
from crtfit._simulation.estimand import Truth, truths
from crtfit._simulation.frames import Source


class Line(NamedTuple):
    """What a line of the table is about."""

    analysis: str
    estimator: str
    term: str
    variance: str
    df_rule: str
    estimand: str
    truth: float


def lines(source: Source) -> list[Line]:
    """For each analysis: under each variance its terms and any joint test; then any permutation test."""
    found = []
    for method, template in zip(source.case.methods, source.templates, strict=True):
        with place(f"analysis {method.label!r}"):
            values = truths(source.case.scenario, method, template)
            terms = list(zip(template.linear.labels, values, strict=True))
            if method.test and (len(terms) < 2 or method.term is not None):
                raise OptionError(
                    "test compares the treatment's effects on several outcomes, and takes no term."
                )
            if method.permutations and len(terms) > 1:
                raise OptionError(
                    f"A permutation test takes one term. Choose it, as in term={terms[0][0]!r}."
                )
        joint = [(f"{method.test} test", Truth(np.nan, ""))] if method.test else []
        tests = [(variance.name, rule.name, x) for variance, rule in method.inferences for x in terms + joint]
        tests += [("permutation", "", terms[0])] * bool(method.permutations)
        about = method.label, method.analysis.estimator.name
        found += [Line(*about, term, name, rule, x.estimand, x.value) for name, rule, (term, x) in tests]
    return found
