"""One analysis for each built-in estimator, for the tests that all of them must pass."""

from typing import NamedTuple

import pytest

import crtfit
from tests.support.trials import wedge


class Case(NamedTuple):
    estimator: str
    outcome: str
    family: str = "gaussian"
    mean: str = "period + trt + age"
    structure: str = "nex(cluster, period)"

    @property
    def formula(self):
        return f"{self.outcome} ~ {self.mean} | {self.structure}"

    def fit(self, data, formula=None, **options):
        return crtfit.fit(
            formula or self.formula, data, estimator=self.estimator, family=self.family, **options
        )

    def but(self, **changes):
        return self._replace(**changes)


CASES = [
    Case("lmm", "y"),
    Case("gee", "y"),
    Case("gee", "event", "binomial"),
    Case("gee", "visits", "poisson"),
    Case("cpgee", "y", mean="period + trt"),
    Case("cpgee", "event", "binomial", mean="period + trt"),
    Case("qif", "y", structure="exch(cluster, period)"),
    Case("qif", "event", "binomial", structure="exch(cluster, period)"),
    Case("pql", "event", "binomial"),
    Case("pql", "visits", "poisson"),
    Case("glmm", "event", "binomial"),
    Case("glmm", "visits", "poisson"),
    Case("mlmm", "y + y2", structure="exch(cluster, period)"),
]


def cases(condition=lambda case: True):
    """Run a test for each case that meets a condition."""
    chosen = [case for case in CASES if condition(case)]
    return pytest.mark.parametrize("case", chosen, ids=[f"{x.estimator}-{x.family}" for x in chosen])


def trial(clusters=30, periods=3, size=10, **options):
    """A trial that every case can fit."""
    options = {"ragged": True, "cluster": 0.3, "cell": 0.3} | options
    data = wedge(clusters, periods, size, seed=5, **options)
    noise = wedge(clusters, periods, size, seed=6, **options | {"ragged": False})["y"]
    return data.assign(y2=0.5 * data["y"] + noise[: len(data)])
