"""The mean model's matrix, against formulaic run on every row."""

import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import crtfit
from tests.support.trials import wedge


@pytest.fixture(scope="module")
def data():
    data = wedge(12, 3, 12)
    return data.assign(site=np.array(["a", "b", "c"])[data["person"] % 3])


@pytest.mark.parametrize(
    "mean",
    [
        "1",
        "0 + trt",
        "0 + period + trt",
        "period * sex + trt",
        "0 + sex:site + trt",
        "sex:site + trt",
        "trt + site:age + years",
        "site * sex * age + trt",
        "trt + 2:age",
        "trt + age:years:site",
        "trt * center(age) + site",
    ],
)
@pytest.mark.filterwarnings("ignore:The periods differ in trt")
def test_it_is_formulaics(data, mean):
    frame = crtfit.fit(f"y ~ {mean} | exch(cluster, period)", data).frame
    expected = formulaic.model_matrix(mean, data.astype({"period": "category"}))
    assert list(frame.names) == list(expected.columns)
    assert_allclose(frame.rows.x, expected.to_numpy(float), atol=1e-12)


def test_an_earlier_fit_does_not_rename_an_interaction(data):
    for term in ("trt:age", "age:trt"):
        assert term in crtfit.fit(f"y ~ trt + age + {term} | exch(cluster)", data).params


def test_an_earlier_fit_does_not_lend_its_levels(data):
    for rows, name in ((data, "site[T.b]"), (data[data["site"] != "b"], "site[T.c]")):
        assert crtfit.fit("y ~ site + trt | exch(cluster)", rows).params.index[1] == name


@pytest.mark.parametrize(
    ("dtype", "low", "high"),
    [
        ("int8", -128, 127),
        ("int8", -128, 126),
        ("int8", 0, 127),
        ("int16", -100, 100),
        ("int64", 2**63 - 200, 2**63 - 1),
        ("int64", -(2**63), 2**63 - 1),
        ("uint8", 0, 255),
    ],
)
def test_integer_ids_with_gaps_and_at_their_limits(data, dtype, low, high):
    ids = np.array([low + (high - low) * i // 11 for i in range(12)], dtype=dtype)
    formula = "y ~ period + trt | nex(cluster, period)"
    fit = crtfit.fit(formula, data.assign(cluster=ids[data["cluster"] - 1], period=3 * data["period"]))
    assert fit.frame.clusters == tuple(ids.tolist())
    assert list(fit.params.index) == ["Intercept", "period[T.6]", "period[T.9]", "trt"]
    assert_allclose(fit.bse, crtfit.fit(formula, data).bse)


def test_a_number_and_its_text_are_one_category(data):
    site = pd.Categorical(np.array([1, "1", "b"], dtype=object)[data["person"] % 3])
    fit = crtfit.fit("y ~ site + trt | exch(cluster)", data.assign(site=site))
    assert list(fit.params.index) == ["Intercept", "site[T.b]", "trt"]
