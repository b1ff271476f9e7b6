"""Penalised quasi-likelihood (Breslow and Clayton 1993): a weighted linear mixed model, refitted until it settles."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import attrs
import numpy as np

from crtfit.plugin import (
    Array,
    Estimate,
    GaussianProblem,
    GaussianSolution,
    ModelError,
    ModelFrame,
    OptionError,
    check_number,
    gaussian_problem,
    independent_fit,
    solve_gaussian,
    starting_values,
)
from crtfit_glmm.checks import check_components, extreme_variance
from crtfit_glmm.latent import icc_scale
from crtfit_glmm.posterior import Sites

_MOST_STEPS = 200
#: The change in the linear predictor at which to stop, in units of `_yardstick`.
_SETTLED = 1e-8
#: The longest step on a log or logit scale. The linearisation says nothing about points further off.
_LONGEST = 2.0
#: PQL ignores what the data leave unknown of the random effects. At this variance, that shrinks a log odds
#: ratio by about 4%: the factor is (1 + 0.346 · variance)^−½ (Zeger, Liang and Albert 1988).
_BIASING_VARIANCE = 0.25


def fit(
    frame: ModelFrame,
    *,
    reml: bool = True,
    dispersion: float | str | None = None,
    fixed: Mapping[str, Any] | None = None,
) -> Estimate:
    """`dispersion` is a number or "estimate"; by default 1, unless the family is Gaussian.

    `fixed` holds components at given values, such as `{"decay": 0.8}`.
    """
    family, groups, gaussian = frame.family, frame.groups, frame.family.name == "gaussian"
    held = frame.model.from_components({} if fixed is None else fixed, also=("residual",) * gaussian)
    known = _known_dispersion(dispersion, gaussian, fixed or {})
    solve = partial(_solve, reml=reml, dispersion=known, fixed=fixed)
    if family.linear:
        solution = solve(
            gaussian_problem(frame, groups.y - groups.offset, groups.count, groups.squares), None
        )
        return _estimate(frame, solution)

    eta = frame.x @ independent_fit(frame) + groups.offset
    squares, nobs = _scatter(frame, known is None)
    check_components(frame, held, bool(reml), nobs if known is None else None)
    model, sites = frame.model, Sites.of(frame)
    theta, length, previous = starting_values(model, held), 1.0, np.zeros_like(eta)
    for _ in range(_MOST_STEPS):
        mean, slope = family.link.inverse(eta), family.link.slope(eta)
        variance = family.variance(mean)
        response, weight = eta + (groups.y - mean) / slope - groups.offset, groups.count * slope**2 / variance
        problem = attrs.evolve(gaussian_problem(frame, response, weight, squares / variance), nobs=nobs)
        solution = solve(problem, theta)
        theta, linear = solution.theta, frame.x @ solution.params
        posterior = sites.given(
            model.matrix(theta), float(model.nested_variance(theta)), sites.groups.sum(weight)
        )
        random = posterior.times(sites.groups.sum(weight * (response - linear))[:, None])[:, 0]
        step = linear + groups.offset + random[sites.groups.index] - eta
        if settled := np.abs(step / _yardstick(frame, variance)).max() < _SETTLED:
            break
        # A step that undoes most of the last one would start a cycle, so shorten those that follow.
        length = length / 2 if step @ previous < -0.5 * previous @ previous else min(1.0, 1.25 * length)
        eta, previous = _advance(frame, eta, length * step), step

    scale, variances = icc_scale(frame, solution.dispersion), solution.variances
    unknown = solution.dispersion * posterior.variances() @ sites.groups.sum(groups.count) / frame.total
    estimate = _estimate(frame, solution)
    return attrs.evolve(
        estimate,
        converged=settled and solution.converged,
        components=estimate.components if gaussian else model.components(variances),
        correlations={},
        notes=(*estimate.notes, *scale.notes),
        warnings=extreme_variance(frame, variances) or _bias(frame, unknown),
        iccs=partial(solution.iccs, residual=scale.residual, prefix=scale.prefix),
    )


def _known_dispersion(dispersion: object, gaussian: bool, fixed: Mapping[str, Any]) -> float | None:
    """The dispersion, or None if it is to be estimated."""
    if "residual" in fixed:
        if dispersion is not None:
            raise OptionError(
                "dispersion= and a fixed residual set the same variance. Give only one of them."
            )
        return check_number("The fixed residual", fixed["residual"], above=0)
    if dispersion is None:
        return None if gaussian else 1.0
    if isinstance(dispersion, str) and dispersion.casefold() == "estimate":
        return None
    return check_number('dispersion, unless it is "estimate",', dispersion, above=0)


def _scatter(frame: ModelFrame, estimated: bool) -> tuple[Array, float]:
    """The sum of squares within each group (G,), and the number of observations.

    A dispersion compares counts with their binomial variance, so for it a row with `trials` is one observation.
    """
    sample, groups = frame.sample, frame.groups
    if sample.trials is None or not estimated:
        return groups.squares, frame.total
    squares = sample.trials * (sample.y[0] / sample.trials - groups.y[sample.group]) ** 2
    return np.bincount(sample.group, squares, len(groups.y)), len(squares)


def _solve(problem: GaussianProblem, start: Array | None, **options: Any) -> GaussianSolution:
    (solution,) = solve_gaussian([problem], start=start, **options)
    if isinstance(solution, ModelError):
        raise solution
    return solution


def _yardstick(frame: ModelFrame, variance: Array) -> Array | float:
    """Under an identity link the predictor has the outcome's units, and steps shrink near the edge of its range."""
    return variance if frame.family.link.name == "identity" else 1.0


def _advance(frame: ModelFrame, eta: Array, step: Array) -> Array:
    """Move the linear predictor (G,) as far along a step as keeps every mean valid."""
    family = frame.family
    if family.link.name != "identity":
        step = step * min(1.0, _LONGEST / np.abs(step).max())
    for _ in range(12):
        if family.valid(family.link.inverse(eta + step / 0.9)).all():
            return eta + step
        step = step / 2
    if family.name == "binomial" and family.link.name == "logit":
        raise ModelError(
            "PQL diverged: the random effects grew until they fitted the outcome exactly. "
            "Fix the dispersion, or use a simpler structure or estimator='gee'."
        )
    what = "risks outside (0, 1)" if family.name == "binomial" else "means that are not positive"
    raise ModelError(
        f"Under the {family.link.name} link the predicted random effects give {what}. "
        "Use the canonical link, or estimator='gee', which has no random effects."
    )


def _estimate(frame: ModelFrame, solution: GaussianSolution) -> Estimate:
    """The last working model, less what would take it for a likelihood of the data."""
    method = "Generalised linear mixed model by penalised quasi-likelihood"
    estimate = solution.estimate(f"{method} ({'REML' if solution.reml else 'ML'})")
    working = None if frame.model.nested else estimate.working
    return attrs.evolve(estimate, likelihood=None, derivatives=None, working=working)


def _bias(frame: ModelFrame, unknown: float) -> tuple[str, ...]:
    """`unknown` is the variance of an average row's random effects, given the data."""
    if frame.family.name == "gaussian" or frame.family.link.name == "identity" or unknown < _BIASING_VARIANCE:
        return ()
    return (
        "PQL is biased towards zero for small cells with large variances, as here: given the data, a row's random "
        f"effects still have a variance of {unknown:.2f} on the {frame.family.link.name} scale. Expect the "
        "coefficients and components to be too small, and compare with estimator='glmm'.",
    )
