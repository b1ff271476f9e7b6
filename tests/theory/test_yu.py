"""Yu, Li and Turner's Results 1–3: with equal sizes and cluster-level covariates, four analyses are one."""

import pytest
from hypothesis import given, reject
from hypothesis import strategies as st

import crtfit
from crtfit.testing import assert_equivalent, trials
from tests.theory.conditions import part_somewhere

pytestmark = pytest.mark.filterwarnings("ignore::crtfit.CrtfitWarning")
LINKS = {"gaussian": ["identity"], "binomial": ["logit", "log", "identity"], "poisson": ["log", "identity"]}
RESULTS = {
    1: [("gee", "exch"), ("gee", "ind")],
    2: [("qif", "exch"), ("gee", "exch")],
    3: [("qif", "exch"), ("gee", "ind")],
}


@st.composite
def with_link(draw, **conditions):
    trial = draw(trials(periods=1, family=None, **conditions))
    return trial, draw(st.sampled_from(LINKS[trial.family]))


balanced = with_link(equal_sizes=True, covariates=st.sampled_from(["none", "cluster"]))


def fits(example, analyses):
    trial, link = example
    try:
        trial.fit("ind", estimator="gee", link=link)
    except crtfit.ModelError as error:
        # Under a link that is not canonical, the root may lie outside the family's range. Then there is no fit.
        if link == LINKS[trial.family][0] or "inside its range" not in str(error):
            raise
        reject()
    return [trial.fit(structure, estimator=name, link=link, variance="CR0") for name, structure in analyses]


@given(balanced)
def test_result_1(example):
    """GEE gives the same estimate and CR0 under independence and exchangeability. Yu et al., Result 1."""
    assert_equivalent(*fits(example, RESULTS[1]))


@given(balanced)
def test_result_2(example):
    """QIF and GEE give the same estimate and CR0 under exchangeability. Yu et al., Result 2."""
    assert_equivalent(*fits(example, RESULTS[2]))


@given(balanced)
def test_result_3(example):
    """GEE and QIF, under independence or exchangeability, all agree. Yu et al., Result 3."""
    first, *others = fits(example, [*RESULTS[3], ("qif", "ind")])
    for other in others:
        assert_equivalent(first, other)


@pytest.mark.parametrize("result", RESULTS)
@pytest.mark.parametrize(("equal_sizes", "covariates"), [(False, "none"), (True, "person")])
def test_they_part_without_either_condition(result, equal_sizes, covariates):
    dropped = with_link(clusters=30, equal_sizes=equal_sizes, covariates=covariates, icc=0.3)
    part_somewhere(dropped, lambda example: fits(example, RESULTS[result]))


@given(trials(family=None, clusters=st.integers(12, 24)))
def test_qif_is_gee_under_independence(trial):
    """With as many moments as coefficients QIF is GEE, whatever the sizes and covariates. Yu et al."""
    assert_equivalent(*(trial.fit("ind", estimator=name, variance="CR3") for name in ("qif", "gee")))
