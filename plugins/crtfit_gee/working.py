"""The working correlation R = diag(residual) + nested · (same unit) + Z G Z′, and its valid range."""

import numpy as np

from crtfit.plugin import Array, ClusterRows, CovarianceModel, cluster_rows
from crtfit_gee.rows import Rows, Standardised

#: The least share of its variance that a negative term may leave any sum of a cluster's rows. Nearer to a
#: singular matrix, the largest cluster would take nearly all the weight.
_LEAST_SHARE = 0.02
_LEAST_RESIDUAL = 1e-4


def terms(model: CovarianceModel, theta: Array) -> tuple[Array, float, Array]:
    """G (J, J), the nested term, and what is left of 1 in each period (J,)."""
    g, nested = model.matrix(theta), float(model.nested_variance(theta))
    return g, nested, 1 - nested - g.diagonal()


def weighted(rows: Rows, at: Standardised, residual: Array, columns: Array) -> ClusterRows:
    """Z and `columns` (n, w), scaled so that the residual term is the identity."""
    weight = at.count / residual[rows.period] * rows.weights[rows.clusters.index]
    return cluster_rows(rows.z, columns, weight, rows.clusters, rows.frame.groups.by_unit)


def shrinkage(rows: Rows, at: Standardised, theta: Array) -> float:
    """The largest t ≤ 1 at which (1 − t) I + t R is safely positive definite in every cluster."""
    model = rows.frame.model

    def margin(t: float) -> float:
        g, nested, residual = terms(model, model.scaled(theta, t))
        least = residual.min() - _LEAST_RESIDUAL
        if least <= 0 or (nested >= 0 and np.linalg.eigvalsh(g)[0] >= 0):
            return least
        products = weighted(rows, at, residual, at.design[:, :0]).products()
        c = products.within
        if products.units is not None:
            shares = 1 + nested * products.units.weight
            if (least := min(least, shares.min() - _LEAST_SHARE)) <= 0:
                return least
            c = c + products.units.gram(1 / shares)
            return min(least, 1 + np.linalg.eigvals(g @ c).real.min() - _LEAST_SHARE)
        root = np.sqrt(c.diagonal(0, 1, 2))
        return min(least, 1 + np.linalg.eigvalsh(g * root[:, None] * root[..., None]).min() - _LEAST_SHARE)

    if margin(1.0) >= 0:
        return 1.0
    from scipy.optimize import brentq

    return float(brentq(margin, 0, 1, xtol=1e-14))
