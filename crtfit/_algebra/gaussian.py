"""The Gaussian solver that linear mixed models and PQL share."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from crtfit._algebra.deviance import deviance, profile
from crtfit._algebra.identify import identification_error, lost_parameters
from crtfit._algebra.pooled import Pooled
from crtfit._algebra.problem import GaussianProblem
from crtfit._algebra.products import Products
from crtfit._algebra.search import restart, search, starting_values
from crtfit._algebra.solution import GaussianObjective, GaussianSolution
from crtfit._errors import ModelError, OptionError, check_number
from crtfit._types import Array, Mask


def solve_gaussian(
    problems: Sequence[GaussianProblem],
    *,
    reml: bool = True,
    dispersion: float | None = None,
    fixed: Mapping[str, Any] | None = None,
    start: Array | None = None,
) -> list[GaussianSolution | ModelError]:
    """Maximise the likelihood of each problem; those of one layout are solved together.

    `dispersion` is σ² where it is known. `fixed` holds components at given values, `residual` among them.
    `start` (k,) is θ relative to σ², and vouches that the components are identified.
    """
    if not isinstance(reml, bool | np.bool_):
        raise OptionError(f"reml must be True or False, not {reml!r}.")
    stacks: dict[object, list[int]] = defaultdict(list)
    for index, problem in enumerate(problems):
        stacks[problem.frame.model, problem.nobs, problem.products.layout].append(index)
    results: dict[int, GaussianSolution | ModelError] = {}
    for indices in stacks.values():
        stack = [problems[index] for index in indices]
        held = stack[0].frame.model.from_components({} if fixed is None else fixed, also=("residual",))
        known = dispersion
        if fixed and "residual" in fixed:
            known = check_number("The fixed residual", fixed["residual"], above=0)
        results.update(zip(indices, _solve_stack(stack, bool(reml), known, held, start), strict=True))
    return [results[index] for index in range(len(problems))]


def _solve_stack(
    problems: list[GaussianProblem], reml: bool, dispersion: float | None, held: Array, start: Array | None
) -> list[GaussianSolution | ModelError]:
    model = problems[0].frame.model
    if dispersion is not None:
        return _solve(problems, reml, dispersion, model.scaled(held, 1 / dispersion), start)
    if not model.held_variances(held).any():
        return _solve(problems, reml, None, held, start)
    return [_solve_for_residual(problem, reml, held) for problem in problems]


def _solve(
    problems: list[GaussianProblem], reml: bool, dispersion: float | None, fixed: Array, start: Array | None
) -> list[GaussianSolution | ModelError]:
    """Solve a stack; `fixed` is relative to σ²."""
    first, model = problems[0], problems[0].frame.model
    scale = None if dispersion is None else dispersion / np.array([x.unit for x in problems]) ** 2
    df = first.nobs - reml * len(first.shift)
    objective = GaussianObjective(
        Pooled.of(Products.stack([x.products for x in problems])), model, df, scale, reml
    )
    theta = np.tile(starting_values(model, fixed), (len(problems), 1))
    converged = np.ones(len(problems), dtype=bool)
    if np.isnan(fixed).any() and start is None:
        found = deviance(objective.pooled, model, theta, df, scale, reml)
        lost = lost_parameters(model, found, fixed, dispersion is None)
        if lost.any() and len(problems) > 1:
            return [x for problem in problems for x in _solve([problem], reml, dispersion, fixed, None)]
        if lost.any():
            names = np.array([*model.names, "residual"])[lost[0]].tolist()
            return [identification_error(first.frame.spec, model, names)]
        best = search(objective, model, theta, fixed, found.in_theta(profiled=dispersion is None))
        if len(doubtful := np.flatnonzero(_may_peak_again(first, best.theta, fixed))):
            large = np.where(np.isnan(fixed), model.scaled(theta[doubtful], 400), fixed)
            restart(best, doubtful, objective, lambda part: search(part, model, large, fixed))
        theta, _, converged = best
    elif np.isnan(fixed).any() and start is not None:
        # A barrier cannot begin on the boundary, where an earlier solution may lie.
        pull = 0.1 if model.correlated or model.structure.semidefinite else 0.0
        theta = np.where(np.isnan(fixed), start + pull * (theta - start), theta)
        theta, _, converged = search(objective, model, theta, fixed)
    solved = objective.pooled.solve(model.matrix(theta), model.nested_variance(theta))
    value, variance, factor = profile(solved, df, scale, reml)
    to_residual = np.linalg.inv(factor)[:, -1] * factor[:, -1, -1:]
    quadratics = objective.pooled.by_cluster(solved)
    return [
        GaussianSolution(
            problem,
            reml,
            theta[r],
            fixed,
            variance[r],
            dispersion is None,
            value[r],
            quadratics[r],
            to_residual[r],
            converged[r],
        )
        for r, problem in enumerate(problems)
    ]


def _may_peak_again(problem: GaussianProblem, theta: Array, fixed: Array) -> Mask:
    """Which optima (R, k) may be rivalled at large variances.

    That happens with very few rows, and where large clusters that agree outweigh small ones that do not.
    """
    groups = problem.frame.groups
    sizes = groups.by_cluster.sum(groups.count)
    few_rows = problem.nobs - len(sizes) - len(problem.shift) < 30
    small = ((theta * sizes.min() < 0.5) & np.isnan(fixed)).any(axis=1)
    return few_rows | (small & (sizes.max() > 10 * sizes.min()))


def _solve_for_residual(problem: GaussianProblem, reml: bool, held: Array) -> GaussianSolution | ModelError:
    """With a variance fixed in the outcome's units σ² cannot be profiled out, so search over it."""
    from scipy.optimize import brentq

    model = problem.frame.model

    def at(log_ratio: float) -> GaussianSolution:
        residual = problem.unit**2 * np.exp(log_ratio)
        (solution,) = _solve([problem], reml, residual, model.scaled(held, 1 / residual), None)
        if isinstance(solution, ModelError):
            raise solution
        return solution

    def slope(log_ratio: float) -> float:
        """The deviance's derivative in log σ², along which the fixed ratios shrink."""
        solution = at(log_ratio)
        gradient = solution.deviance().local.gradient[0]
        ratios = model.held_variances(solution.fixed)
        return float(gradient[-1] - gradient[:-1] @ ratios)

    try:
        lowest = next((x for x in (-1.0, -4.0, -10.0, -16.0) if slope(x) < 0), None)
        highest = next((x for x in (1.0, 4.0, 16.0) if slope(x) > 0), 16.0)
        best = at(-16.0 if lowest is None else brentq(slope, lowest, highest, xtol=1e-11))
    except ModelError as error:
        return error
    return attrs.evolve(best, estimated_scale=True)
