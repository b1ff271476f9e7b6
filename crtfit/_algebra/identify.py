"""Say which covariance parameters the data cannot identify, and which ended on a boundary."""

from typing import TYPE_CHECKING

import numpy as np

from crtfit._algebra.deviance import Deviance, deviance
from crtfit._algebra.pooled import Pooled
from crtfit._algebra.problem import gaussian_problem
from crtfit._algebra.products import Products
from crtfit._algebra.search import starting_values
from crtfit._errors import ModelError, listing
from crtfit._formula.spec import ModelSpec
from crtfit._structures.base import LARGEST_RATIO
from crtfit._structures.model import CovarianceModel
from crtfit._types import Array, Mask

if TYPE_CHECKING:
    from crtfit._data.frame import ModelFrame


def check_identified(
    frame: "ModelFrame", fixed: Array, *, reml: bool, residual: bool, nobs: float | None = None
) -> None:
    """Raise the error that a linear mixed model would, if this design cannot identify its components.

    `fixed` (k,) is NaN where a parameter is free, and `residual` says whether σ² is. `nobs` replaces the
    frame's total as the number of observations.
    """
    model, count = frame.model, frame.groups.count
    if not np.isnan(fixed).any():
        return
    # The information does not depend on the outcome, so any that leaves a residual will do.
    pooled = Pooled.of(Products.stack([gaussian_problem(frame, 0 * count, count, count).products]))
    df = (frame.total if nobs is None else nobs) - reml * frame.x.shape[1]
    found = deviance(pooled, model, starting_values(model, fixed)[None], df, np.ones(1), reml)
    lost = lost_parameters(model, found, fixed, residual)[0]
    if lost.any():
        raise identification_error(frame.spec, model, np.array([*model.names, "residual"])[lost].tolist())


def lost_parameters(model: CovarianceModel, found: Deviance, fixed: Array, residual: bool) -> Mask:
    """Which free entries of θ, and then σ² if `residual` frees it, have no information, (R, k + 1)."""
    # The shape of a variance that is fixed at zero has no effect, and needs no information.
    shapes = np.array([*(not p.variance for p in model.parameters), False])
    asked = np.append(np.isnan(fixed), residual) & ~(shapes & (found.potential[0] == 0) & (fixed == 0).any())
    lost = np.zeros(found.potential.shape, dtype=bool)
    lost[:, asked] = unidentified(found.local.information[:, asked][:, :, asked], found.potential[:, asked])
    return lost


def unidentified(information: Array, potential: Array) -> Mask:
    """Which parameters (R, k) take part in a direction that has no information (R, k, k)."""
    unit = 1 / np.sqrt(np.where(potential > 0, potential, np.inf))
    values, vectors = np.linalg.eigh(information * unit[:, :, None] * unit[:, None, :])
    return (vectors**2 * (values < 1e-10)[:, None, :]).sum(axis=2) > 1e-6


def identification_error(spec: ModelSpec, model: CovarianceModel, names: list[str]) -> ModelError:
    """Explain why the named parameters cannot be told apart, and name the simpler term."""
    structure = model.structure
    simpler = f"Use {spec.term(structure.simpler or 'ind')}."
    if "slope_correlation" in names:
        why, remedy = "too few clusters are seen under both conditions", "Leave out correlated=True."
    elif "nested" in names:
        single = "residual" in names
        why = f"each {spec.nested!r} " + ("has a single row" if single else "is a whole cluster or cell")
        remedy = f"Leave out nested({spec.nested})."
    elif "slope" in names:
        why, remedy = f"{spec.slope!r} does not vary enough within or between clusters", "Leave out slope()."
    elif "residual" in names:
        why, remedy = f"each {'cell' if model.periods > 1 else 'cluster'} has a single row", simpler
        remedy = f"Use {spec.term('exch')}." if model.periods > 1 and structure.name != "exch" else simpler
    elif len(names) == 1 and names[0] == "cluster":
        why, remedy = "the mean model already fits every cluster", f"Use {spec.term('ind')}, or fewer terms."
    else:
        why, remedy = (
            "too few periods are seen together in a cluster, or the mean model takes them up",
            simpler,
        )
    subject = (
        f"tell the components {listing(names, most=6)} apart" if len(names) > 1 else f"identify {names[0]}"
    )
    return ModelError(f"The data cannot {subject}: {why}. {remedy}")


def at_bounds(model: CovarianceModel, theta: Array) -> Mask:
    """Which entries of θ (k,) are at a bound. A barrier stops a little short of one."""
    lower, upper = np.array([(p.lower, p.upper) for p in model.parameters]).reshape(-1, 2).T
    slack = np.array([1e-8 if p.variance else 1e-5 for p in model.parameters]) * model.correlated
    return (theta - lower <= slack) | (upper - theta <= slack)


def boundary_notes(model: CovarianceModel, theta: Array, fixed: Array) -> tuple[str, ...]:
    """A note for each estimate on a boundary."""
    notes, free = [], np.isnan(fixed)
    ordinary = all(
        p.lower + 1e-5 < x < min(p.upper - 1e-5, 1e3)
        for p, x in zip(model.parameters, theta.tolist(), strict=True)
    )
    if ordinary and not model.structure.semidefinite:
        return ()
    idle = [not np.any(x) for x in model.derivatives(theta)[0]] + [False] * model.nested
    for p, value, bound, is_idle, is_free in zip(
        model.parameters, theta, at_bounds(model, theta), idle, free, strict=True
    ):
        if is_free and is_idle:
            notes.append(f"The {p.name} is not determined, since the variance that it shapes is zero.")
        elif is_free and bound and not p.variance:
            notes.append(f"The {p.name} is estimated at its limit of {value:.0f}.")
        elif is_free and bound and value < 1:
            notes.append(f"The {p.name} variance is estimated as zero.")
    if model.structure.semidefinite and free[: model.own].any():
        values = np.linalg.eigvalsh(model.structure.matrix(theta[: model.own], model.periods))
        if values[0] < 1e-7 * max(values[-1], 1):
            notes.append("The covariance of the period effects is estimated as singular.")
    if np.diagonal(model.matrix(theta)).max() + model.nested_variance(theta) > LARGEST_RATIO / 100:
        notes.append("The residual variance is estimated as zero, or nearly so.")
    return tuple(notes)
