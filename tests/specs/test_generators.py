"""Yu's generators have the moments of his Appendix II."""

import numpy as np
import pytest

import crtfit
from crtfit_generators import yu


def scenario(clusters, size, formula="y ~ arm | exch(school)", **more):
    inputs = {"effect": 0.5, "baseline": 1, "sd": 2, "correlations": {"icc": 0.05}} | more
    return crtfit.Scenario(formula, crtfit.Design.parallel(clusters, size), **inputs)


def residuals(data, size):
    return (data.y - 1 - 0.5 * data.arm).to_numpy().reshape(-1, size) / 2


@pytest.mark.parametrize(
    ("generate", "icc"),
    [(yu.cs0, 0.05), (yu.cs2, 0.105), (yu.cs3, (4 / 2 + 6 / 4 + 4 / 8 + 2 / 16) / 16)],
)
def test_the_marginal_moments(generate, icc):
    e = residuals(generate(scenario(20_000, 10), np.random.default_rng(1)), 10)
    assert (e.mean(), e.var()) == pytest.approx((0, 1), abs=0.015)
    assert ((e.sum(axis=1) ** 2 - (e**2).sum(axis=1)) / 90).mean() == pytest.approx(icc, abs=0.01)


def test_cs1_draws_an_icc_for_each_trial_and_cs2_for_each_cluster():
    trial, rng = scenario(20, 1000), np.random.default_rng(1)
    for generate, within, between in ((yu.cs1, 0, 0.8), (yu.cs2, 0.8, 0.8 / 20**0.5)):
        iccs = 1 - np.array([residuals(generate(trial, rng, 0.1, 0.9), 1000).var(axis=1) for _ in range(100)])
        assert iccs.mean() == pytest.approx(0.5, abs=0.06)
        assert iccs.std(axis=1).mean() == pytest.approx(within / 12**0.5, abs=0.03)
        assert iccs.mean(axis=1).std() == pytest.approx(between / 12**0.5, abs=0.03)


def test_covariates():
    covariates = {
        "age": {"effect": 1, "mean": np.exp(2.02), "sd": np.exp(2.02) * np.expm1(0.04) ** 0.5},
        "wash": {"effect": -2, "prevalence": 0.26, "level": "cluster"},
    }
    trial = scenario(5000, 10, "y ~ arm + age + wash | exch(school)", covariates=covariates)
    data = yu.cs0(trial, np.random.default_rng(1), "age")
    logs = np.log(data.age)
    assert (logs.mean(), logs.std(), logs.skew() / 10) == pytest.approx((2, 0.2, 0), abs=0.003)
    assert data.groupby("school").wash.nunique().max() == 1
    assert data.wash.mean() == pytest.approx(0.26, abs=0.02)
    fit = crtfit.fit(trial.formula, data)
    assert (abs(fit.params - [1 - np.exp(2.02) + 0.52, 0.5, 1, -2]) < 3 * fit.bse).all()


def test_what_they_cannot_honour_is_refused():
    rng = np.random.default_rng(1)
    with pytest.raises(crtfit.OptionError, match="no size_cv"):
        yu.cs1(scenario(10, 10).replace(size_cv=0.5), rng)
    with pytest.raises(crtfit.OptionError, match="Unknown continuous covariate 'age'"):
        yu.cs1(scenario(10, 10), rng, lognormal="age")
    with pytest.raises(crtfit.OptionError, match="low <= high"):
        yu.cs2(scenario(10, 10), rng, 0.3, 0.2)
