"""Warnings about standard errors that do not exist, or that rest on few clusters."""

import numpy as np

from crtfit._data.frame import ModelFrame
from crtfit._errors import listing
from crtfit._estimate import Estimate
from crtfit._inference.wald import Inference, Wald
from crtfit._types import Array

#: Below both of these, the t quantile on the effective df is at least a tenth above the one in use.
_FEW_DF, _SHARE_OF_DF = 10, 0.5


def missing_errors(
    inference: Inference, frame: ModelFrame, contrasts: Array, names: list[str], wald: Wald
) -> list[str]:
    """Why each contrast (m, p) without a standard error has none."""
    unexplained = np.isnan(wald.std_error)
    if not unexplained.any():
        return []
    labels, messages = np.array(names), []
    sole = inference.sole_clusters(contrasts)
    if sole:
        carried = np.logical_or.reduce(list(sole.values()))
        unexplained &= ~carried
        clusters = listing((repr(frame.clusters[i]) for i in sole), most=6)
        messages.append(
            f"No cluster-robust standard error exists for {listing(labels[carried], most=6)}: the estimate "
            f"depends on a single cluster with leverage 1 ({frame.spec.cluster} {clusters}), "
            "as when an arm has one cluster."
        )
    if unexplained.any():
        messages.append(
            f"The {inference.variance.name} variance of {listing(labels[unexplained], most=6)} is zero or negative, so "
            "no standard error is given. The clusters are too few, or their outcomes tied; try another variance."
        )
    return messages


def effective_df(estimate: Estimate, contrasts: Array) -> Array:
    """Satterthwaite's df (m,) of the CR3 variance of each contrast (m, p), if the working model holds."""
    through = np.linalg.solve(estimate.remainder, (contrasts @ estimate.root).T[None])
    h = estimate.leverage @ through
    own, shared = (through * h).sum(axis=1), (h * h).sum(axis=1)
    cross = h.transpose(2, 1, 0) @ h.transpose(2, 0, 1)
    squares = (own * (own - 2 * shared)).sum(axis=0) + (cross**2).sum(axis=(1, 2))
    return (own - shared).sum(axis=0) ** 2 / squares


def few_clusters(inference: Inference, frame: ModelFrame, wald: Wald, offers_cr2: bool) -> list[str]:
    """Warn where the treatment's effective df is far below the df in use."""
    if not inference.variance.robust:
        return []
    columns = [frame.treatment] if frame.treatment else frame.cell_level
    p = len(frame.mean_model.names)
    positions = [j for name in columns for j in frame.mean_model.columns_of(name)]
    positions = [k * p + j for k in range(len(frame.outcomes)) for j in positions if wald.df[k * p + j] > 0]
    if not positions:
        return []
    effective = effective_df(inference.estimate, np.eye(len(frame.names))[positions])
    remedy = (
        'Use variance="CR2" with df="satterthwaite".'
        if offers_cr2
        else "Set df= to that number, or use a permutation test."
    )
    few = effective < np.minimum(_FEW_DF, _SHARE_OF_DF * np.minimum(wald.df[positions], frame.n_clusters - 2))
    if not few.any():
        return []
    return [
        f"Few clusters carry {listing(np.array(frame.names)[positions][few], most=6)}: the effective df is "
        f"{listing((f'{df:.1f}' for df in effective[few]), most=6)}, far below the {frame.n_clusters - 2} of "
        f"clusters less 2, so the interval is too narrow. {remedy}"
    ]
