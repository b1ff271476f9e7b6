"""Yu, Li and Turner's Results 1–3: with equal sizes and cluster-level covariates, four analyses are one."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import crtfit
from tests.support.trials import parallel

pytestmark = pytest.mark.filterwarnings("ignore:Few clusters carry", "ignore:The estimated correlations")
FAMILIES = [
    ("y", "gaussian", "identity"),
    ("event", "binomial", "logit"),
    ("event", "binomial", "log"),
    ("event", "binomial", "identity"),
    ("visits", "poisson", "log"),
    ("visits", "poisson", "identity"),
]


def analyses(data, mean, outcome, family, link):
    """Estimates and CR0, side by side, by estimator and structure."""
    found = {}
    for estimator in ("gee", "qif"):
        for structure in ("ind", "exch"):
            formula = f"{outcome} ~ {mean} | {structure}(cluster)"
            fit = crtfit.fit(formula, data, family=family, link=link, estimator=estimator, variance="CR0")
            found[estimator, structure] = np.column_stack([fit.params, fit.cov_params()])
    return found


@pytest.mark.parametrize("family", FAMILIES, ids="-".join)
@given(st.integers(14, 30), st.integers(8, 20), st.sampled_from([0.0, 0.1, 0.3]), st.integers(0, 10**6))
def test_the_four_analyses_agree(family, clusters, size, variance, seed):
    data = parallel(clusters, size, cluster=variance, seed=seed)
    data["baseline"] = np.random.default_rng(seed + 1).normal(size=clusters)[data.cluster - 1]
    found = analyses(data, "trt + baseline", *family)
    assert_allclose(found["gee", "exch"], found["gee", "ind"], atol=1e-7, err_msg="Result 1")
    assert_allclose(found["qif", "exch"], found["gee", "exch"], atol=1e-7, err_msg="Result 2")
    assert_allclose(found["qif", "ind"], found["gee", "exch"], atol=1e-7, err_msg="Result 3")


@pytest.mark.parametrize("family", FAMILIES, ids="-".join)
@pytest.mark.parametrize(
    ("mean", "ragged"), [("trt", True), ("trt + sex", False)], ids=["sizes", "covariate"]
)
def test_they_part_without_either_condition(family, mean, ragged):
    found = analyses(parallel(24, 15, cluster=0.4, ragged=ragged), mean, *family)
    for other in (("gee", "ind"), ("qif", "exch")):
        gap = np.abs(found[other] - found["gee", "exch"])
        assert gap[:, 0].max() > 1e-4
        assert gap[:, 1:].max() > 1e-6
    # Under independence QIF is GEE whatever the data.
    assert_allclose(found["qif", "ind"], found["gee", "ind"], atol=1e-7)
