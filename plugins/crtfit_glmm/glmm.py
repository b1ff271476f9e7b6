"""Maximise the Laplace likelihood over θ and β together."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from crtfit.plugin import (
    Array,
    ClusterEffects,
    Estimate,
    Likelihood,
    MixedIccs,
    ModelFrame,
    OptionError,
    boundary_notes,
    independent_fit,
    predict_effects,
    profile_directions,
    search,
    starting_values,
)
from crtfit_glmm.checks import check_components, extreme_variance
from crtfit_glmm.derivatives import ByCluster
from crtfit_glmm.laplace import Laplace, Mode
from crtfit_glmm.latent import icc_scale


def fit(frame: ModelFrame, *, fixed: Mapping[str, Any] | None = None) -> Estimate:
    """`fixed` holds components at given values, such as `{"decay": 0.8}`."""
    if frame.family.name == "binomial" and frame.family.link.name != "logit":
        raise OptionError(
            "The estimator 'glmm' takes only the logit link for a binomial outcome: under a log link, normal "
            "random effects carry risks above 1. For a risk ratio use estimator='gee' or 'pql'."
        )
    model = frame.model
    held, params = model.from_components({} if fixed is None else fixed), independent_fit(frame)
    check_components(frame, held, reml=False)
    objective = Laplace.of(frame, params)
    start = np.append(starting_values(model, held), frame.inverse_basis @ params)
    best = search(objective, model, start[None], held)
    point, k = best.theta[0], len(held)
    theta, mode = point[:k], objective.mode(point)
    scores, information = _profiled(frame, theta, held, objective.derivatives(point, mode))
    back, scale = frame.inverse_basis, icc_scale(frame)
    return Estimate(
        frame.basis @ point[k:],
        scores @ back,
        back.T @ information @ back,
        converged=best.converged[0],
        components=model.components(theta),
        notes=(*boundary_notes(model, theta, held), *scale.notes),
        warnings=extreme_variance(frame, theta),
        likelihood=Likelihood(float(-mode.deviance / 2), len(params) + int(np.isnan(held).sum())),
        iccs=MixedIccs(model, objective, point, held, scale.residual, frame.conditions, scale.prefix),
        effects=partial(_effects, objective, theta, mode, information) if model.own or model.slope else None,
        nobs=frame.total,
    )


def _profiled(frame: ModelFrame, theta: Array, held: Array, found: ByCluster) -> tuple[Array, Array]:
    """Each cluster's score (I, p) and information (I, p, p) along the path on which θ follows β.

    The information then sums to the inverse of the β block of the inverse Hessian.
    """
    k, total = len(theta), found.hessian.sum(axis=0)
    follow, barrier = profile_directions(frame.model, theta, held, total, found.information)
    own, lost = total[k:, k:], -total[k:, :k] @ follow
    information = np.zeros_like(found.hessian[:, k:, k:])
    # Through θ every cluster would seem to inform what only one does, and hide that cluster's leverage of 1.
    # So such directions leave the path, and what θ costs them is charged to their cluster.
    plain = Estimate(np.zeros(len(own)), found.gradient[:, k:], found.hessian[:, k:, k:])
    for cluster, basis in plain.sole.items():
        onto = plain.root @ basis @ basis.T @ plain.root.T @ own
        follow = follow - follow @ onto
        information[cluster] -= onto.T @ lost @ onto
    path = np.vstack([follow, np.eye(len(own))])
    information += path.T @ found.hessian @ path + follow.T @ barrier @ follow / frame.n_clusters
    return -found.gradient @ path / 2, information / 2


def _effects(objective: Laplace, theta: Array, mode: Mode, information: Array) -> ClusterEffects:
    """The modes, with the errors of the Gaussian model that matches the likelihood's curvature there."""
    sites, posterior = objective.sites, mode.posterior
    wx = sites.groups.sum(objective.x * mode.weight[:, None])
    zx = sites.clusters.gram(sites.z, wx - posterior.weight[:, None] * posterior.times(wx))
    zr, bread = sites.totals(sites.groups.sum(mode.score)), np.linalg.inv(information.sum(axis=0))
    return predict_effects(objective.model, theta, posterior.solved.z, zx, zr, bread)
