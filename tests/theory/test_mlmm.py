"""Theorems about the multivariate linear mixed model."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import crtfit
from crtfit_mlmm.cells import make_cells
from crtfit_mlmm.em import Free, em_step, maximise, newton_step, start
from tests.mlmm.endpoints import Dense, formula, trial

seeds = st.integers(0, 10_000)
betweens = st.sampled_from([0.0, 0.1, 0.4, 3.0])
gaps = st.sampled_from([0.0, 0.25])


@given(seeds, st.integers(1, 3), betweens, gaps, st.sampled_from([Free(), Free(False), Free(True, False)]))
def test_em_never_lowers_the_likelihood(seed, k, between, missing, free):
    data = trial(10, 10, k, seed=seed, between=between, missing=missing)
    cells = make_cells(crtfit.fit(formula(k), data).frame)
    found = start(cells, *np.random.default_rng(seed).normal(size=(2, k, k)))
    scale, path = np.outer(cells.unit, cells.unit), []
    for step in range(9):
        path.append(Dense(data, found.at.cluster * scale, found.at.residual * scale).llf)
        found = em_step(found, free) if step < 6 else newton_step(found, free)[0]
    assert np.diff(path).min() > -1e-9 * abs(path[0])
    assert path[1] > path[0]


@given(seeds, st.integers(2, 4), betweens, gaps)
def test_the_fit_is_a_maximum_that_em_cannot_improve(seed, k, between, missing):
    data = trial(12, 12, k, seed=seed, between=between, missing=missing)
    fit = crtfit.fit(formula(k), data)
    assert fit.converged
    cluster, residual = fit.components.values()
    rng = np.random.default_rng(seed)
    outward, turn = rng.normal(size=k), np.eye(k) + 1e-3 * rng.normal(size=(k, k))
    for moved in (
        (cluster + 1e-4 * np.outer(outward, outward), residual),
        (turn @ cluster @ turn.T, residual),
        (cluster, turn @ residual @ turn.T),
    ):
        assert Dense(data, *moved).llf < fit.llf + 1e-8
    best = maximise(start(make_cells(fit.frame)), Free())[0]
    assert em_step(best, Free()).deviance == pytest.approx(best.deviance, abs=1e-7)


@given(seeds, betweens, gaps)
def test_one_outcome_equals_lmm_by_maximum_likelihood(seed, between, missing):
    data = trial(12, 8, 1, seed=seed, between=between, missing=missing)
    ours = crtfit.fit(formula(1), data, estimator="mlmm")
    theirs = crtfit.fit(formula(1), data, reml=False, variance="model")
    assert_allclose([ours.llf, ours.aic], [theirs.llf, theirs.aic], atol=1e-7)
    assert ours.components == pytest.approx(theirs.components, rel=1e-4, abs=1e-5)
    assert ours.correlations == pytest.approx(theirs.correlations, abs=1e-5)
    assert_allclose(ours.tidy().iloc[:, 1:], theirs.tidy().iloc[:, 1:], atol=1e-4)
    assert_allclose(ours.random_effects().iloc[:, 3:], theirs.random_effects().iloc[:, 3:], atol=1e-4)
    ours, theirs = (x.with_variance("CR2", "satterthwaite") for x in (ours, theirs))
    assert_allclose([ours.bse, ours.df], [theirs.bse, theirs.df], rtol=1e-4)


@given(seeds, betweens)
def test_the_likelihood_is_unchanged_by_rotating_complete_outcomes(seed, between):
    data, names = trial(seed=seed, between=between), ["y1", "y2", "y3"]
    rotation = np.linalg.qr(np.random.default_rng(seed).normal(size=(3, 3)))[0]
    rotated = data.assign(**dict(zip(names, rotation @ data[names].to_numpy().T, strict=True)))
    one, two = crtfit.fit(formula(), data), crtfit.fit(formula(), rotated)
    assert two.llf == pytest.approx(one.llf, abs=1e-7)
    assert_allclose(two.components["cluster"], rotation @ one.components["cluster"] @ rotation.T, atol=1e-3)
