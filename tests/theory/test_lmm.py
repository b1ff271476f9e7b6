"""The linear mixed model's special cases."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from crtfit.testing import assert_equivalent, trials
from tests.theory.conditions import fails_somewhere, part_somewhere

pytestmark = pytest.mark.filterwarnings("ignore::crtfit.CrtfitWarning")
longitudinal = trials(periods=st.integers(2, 5))
ALL = ("params", "covariance", "df", "llf")


def one_period(equal_sizes):
    return trials(periods=1, equal_sizes=equal_sizes, covariates="none")


@given(longitudinal, st.booleans())
def test_nex_without_cell_variance_is_exch(trial, reml):
    """With no cluster-period variance, the nested exchangeable model is exchangeable. Ouyang et al., 3.2."""
    held = trial.fit("nex", fixed={"cluster_period": 0}, reml=reml)
    assert_equivalent(held, trial.fit("exch", reml=reml), compare=ALL, tolerance=1e-5)


def test_nex_with_cell_variance_is_not_exch():
    part_somewhere(longitudinal, lambda x: (x.fit("nex", fixed={"cluster_period": 0.2}), x.fit("exch")))


@given(longitudinal, st.booleans())
def test_decay_at_one_is_exch(trial, reml):
    """A correlation that does not decay is exchangeable. Ouyang et al., section 3.2."""
    held = trial.fit("decay", fixed={"decay": 1}, reml=reml)
    assert_equivalent(held, trial.fit("exch", reml=reml), compare=ALL, tolerance=1e-5)


def test_decay_below_one_is_not_exch():
    part_somewhere(longitudinal, lambda x: (x.fit("decay", fixed={"decay": 0.6}), x.fit("exch")))


def is_anova(trial, tolerance=1e-5, **options):
    data, clusters = trial.data, trial.clusters
    cluster_mean, arm_mean = (data.groupby(name)["y"].transform("mean") for name in ("cluster", "trt"))
    within, between = ((data["y"] - cluster_mean) ** 2).sum(), ((cluster_mean - arm_mean) ** 2).sum()
    residual = within / (len(data) - clusters)
    cluster = (between / (clusters - 2) - residual) / (len(data) / clusters)
    if cluster < 0:
        cluster, residual = 0, (within + between) / (len(data) - 2)
    expected = {"cluster": cluster, "residual": residual}
    assert trial.fit(**options).components == pytest.approx(expected, abs=tolerance * (cluster + residual))


@given(one_period(True))
def test_reml_is_anova_when_balanced(trial):
    """With equal sizes REML gives the ANOVA estimates, pooled if negative. A textbook result."""
    is_anova(trial)


@pytest.mark.parametrize(("equal_sizes", "reml"), [(False, True), (True, False)])
def test_it_is_not_anova_with_unequal_sizes_or_by_maximum_likelihood(equal_sizes, reml):
    fails_somewhere(one_period(equal_sizes), lambda trial: is_anova(trial, 1e-3, reml=reml))


def is_the_t_test(trial, tolerance=1e-5, positive=True):
    fit, means = trial.fit(variance="KR"), trial.data.groupby("cluster").mean()
    if (fit.components["cluster"] > 0) == positive:
        test = stats.ttest_ind(means["y"][means["trt"] == 1], means["y"][means["trt"] == 0])
        found = fit.tvalues["trt"], fit.df["trt"], fit.pvalues["trt"]
        assert found == pytest.approx((test.statistic, test.df, test.pvalue), rel=tolerance, abs=tolerance)


@given(one_period(True))
def test_kenward_roger_is_the_t_test_on_cluster_means(trial):
    """In a balanced parallel trial with a positive cluster variance, df included. Kenward and Roger 1997."""
    is_the_t_test(trial)


@pytest.mark.parametrize(("equal_sizes", "positive"), [(False, True), (True, False)])
def test_it_is_not_the_t_test_with_unequal_sizes_or_a_variance_of_zero(equal_sizes, positive):
    fails_somewhere(one_period(equal_sizes), lambda trial: is_the_t_test(trial, 1e-3, positive))


def has_the_slopes_iccs(trial, structure, correlation=None):
    held = {"cluster_period": 0.1, "slope": 0.05, "residual": 0.9}
    held |= {"cluster": trial.icc} if structure == "nex" else {"decay": trial.cac}
    held |= {"slope_correlation": correlation} if correlation else {}
    term = f"{structure} + slope(trt, correlated={bool(correlation)})"
    found = trial.fit(term, fixed=held).estimate.iccs(None)
    within, between = (trial.icc + 0.1, trial.icc) if structure == "nex" else (0.1, 0.1 * trial.cac)
    for condition, slope in (("trt = 0", 0), ("trt = 1", 0.05)):
        iccs = {x.name: x.estimate for x in found if x.condition == condition}
        expected = (np.array([within, between]) + slope) / (within + slope + 0.9)
        assert [iccs["within_period"], iccs["between_period"]] == pytest.approx(expected)


@given(longitudinal, st.sampled_from(["nex", "decay"]))
def test_the_iccs_under_a_random_intervention_effect(trial, structure):
    """The slope's variance joins both terms of each ICC under treatment alone. Ouyang et al., Table 2."""
    has_the_slopes_iccs(trial, structure)


def test_a_correlated_slope_gives_other_iccs():
    fails_somewhere(longitudinal, lambda trial: has_the_slopes_iccs(trial, "nex", 0.5))
