"""Estimating equations at fixed correlations."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from crtfit.testing import assert_equivalent, trials
from tests.theory.conditions import part_somewhere

pytestmark = pytest.mark.filterwarnings("ignore::crtfit.CrtfitWarning")
structures = st.sampled_from(["exch", "nex", "decay"])
sandwiches = st.sampled_from(["model", "CR0", "CR3", "KC", "FG"])
several = st.integers(2, 5)
cell_level = st.sampled_from(["none", "cluster"])


def gee_and_gls(trial, structure="nex", variance="CR3", held=True):
    term = f"{structure} + nested(person)" if trial.cohort else structure
    gls = trial.fit(term, variance=variance)
    total = sum(value for name, value in gls.components.items() if name != "decay")
    same = {"fixed": gls.correlations, "dispersion": total} if held else {}
    return trial.fit(term, estimator="gee", variance=variance, **same), gls


@given(trials(periods=several, cohort=None), structures, sandwiches | st.just("CR2"))
def test_gaussian_gee_is_gls_at_the_same_correlation(trial, structure, variance):
    """With the identity link, the estimating equations are those of GLS. Liang and Zeger 1986."""
    assert_equivalent(*gee_and_gls(trial, structure, variance))


def test_gaussian_gee_is_not_gls_at_its_own_correlation():
    part_somewhere(trials(periods=several), lambda trial: gee_and_gls(trial, held=False))


def cells_and_people(trial, structure="nex", variance="CR3", held=True):
    fixed = {
        "exch": {"icc": trial.icc},
        "nex": {"within_period": trial.icc, "between_period": trial.icc * trial.cac},
        "decay": {"within_period": trial.icc, "decay": trial.cac},
    }[structure]
    options = {"variance": variance, "fixed": fixed if held else None}
    return [trial.fit(structure, estimator=name, **options) for name in ("cpgee", "gee")]


@given(trials(periods=several, family=None, covariates=cell_level), structures, sandwiches)
def test_cell_and_person_gee_agree_at_fixed_correlations(trial, structure, variance):
    """With covariates constant in cells, the cells' means lose nothing. Tian et al., Theorem 2.1."""
    assert_equivalent(*cells_and_people(trial, structure, variance))


def test_cell_and_person_gee_part_when_each_estimates_the_correlations():
    unequal = trials(periods=several, family=None, covariates="none", equal_sizes=False, icc=0.3)
    part_somewhere(unequal, lambda trial: cells_and_people(trial, held=False))
