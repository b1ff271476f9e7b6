"""The three kinds of ICC of Yang et al. (2023), with errors from the observed information."""

from itertools import combinations

import numpy as np
from scipy import special

from crtfit.plugin import Array, Icc
from crtfit_mlmm.curvature import curvature, directions
from crtfit_mlmm.em import Free
from crtfit_mlmm.posterior import Posterior


def correlations(cluster: Array, residual: Array) -> Array:
    """Between two people of a cluster, and within one person: (2, ..., K, K) from (..., K, K)."""
    sd = np.sqrt(np.diagonal(cluster + residual, 0, -2, -1))
    return np.stack([cluster, cluster + residual]) / (sd[..., :, None] * sd[..., None, :])


def iccs(found: Posterior, free: Free, level: float | None) -> list[Icc]:
    names = found.cells.frame.outcomes
    entries = [("endpoint_specific" if names[1:] else "icc", 0, k, k) for k in range(len(names))]
    for name, kind in (("inter_subject", 0), ("intra_subject", 1)):
        entries += [(name, kind, j, k) for j, k in combinations(range(len(names)), 2)]
    values = correlations(found.at.cluster, found.at.residual)
    errors = None if level is None else _std_errors(found, free)
    result = []
    for name, kind, j, k in entries:
        condition = "" if len(names) == 1 else names[j] if j == k else f"{names[j]}, {names[k]}"
        icc = Icc(name, float(values[kind, j, k]), condition)
        if errors is not None and level is not None:
            error, tails = float(errors[kind, j, k]), np.array([1 - level, 1 + level]) / 2
            if error < 1e-14:
                error, limits = 0.0, np.full(2, icc.estimate)
            elif j == k:
                limits = _searle(found, k, icc.estimate, error, tails)
            else:
                quantiles = special.stdtrit(found.cells.frame.n_clusters - 2, tails)
                limits = np.tanh(np.arctanh(icc.estimate) + quantiles * error / (1 - icc.estimate**2))
            low, high = float(min(limits[0], icc.estimate)), float(max(limits[1], icc.estimate))
            icc = icc._replace(std_error=error, conf_low=low, conf_high=high)
        result.append(icc)
    return result


def _std_errors(found: Posterior, free: Free) -> Array:
    """The delta method, (2, K, K)."""
    at, local = found.at, curvature(found)
    units = at.root @ directions(len(at.spread))[1] @ at.root.T
    keep = np.repeat(free, len(units))
    # On the boundary the gradient does not vanish, and the observed information need not be positive.
    information = local.expected if free.cluster and not at.spread.all() else local.observed
    information = information[keep][:, keep] / 2
    steps = 1e-30j * np.concatenate([[units, 0 * units], [0 * units, units]], axis=1)[:, keep]
    gradient = correlations(at.cluster + steps[0], at.residual + steps[1]).imag / 1e-30
    gradient = gradient.swapaxes(0, 1).reshape(len(information), 2 * at.root.size)
    variances = (gradient * np.linalg.solve(information, gradient)).sum(axis=0)
    return np.sqrt(np.where(variances >= 0, variances, np.nan)).reshape(2, *at.root.shape)


def _searle(found: Posterior, k: int, icc: float, error: float, tails: Array) -> Array:
    """Limits from the F distribution of λ = 1 + m ρ/(1 − ρ) (Searle 1971), exact in a balanced trial.

    Elsewhere both df are scaled so that the variance of log λ is the one that the information gives.
    """
    sizes = found.cells.sizes[:, k]
    clusters, rows = np.count_nonzero(sizes), sizes.sum()
    size, within = rows / clusters, max(rows - clusters, 1)
    between = max(clusters - found.cells.cluster_level[k], 1)
    ratio = 1 + size * icc / (1 - icc)
    scale = (2 / clusters + 2 / within) / (error * size / (1 - icc) ** 2 / ratio) ** 2
    # Maximum likelihood divides the between-cluster squares by the clusters, not by their df.
    limits = ratio * clusters / between / special.fdtri(scale * between, scale * within, tails[::-1])
    excess = np.maximum(limits - 1, 0)
    return excess / (excess + size)
