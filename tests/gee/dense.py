"""GEE by the textbook's formulas, with a matrix for each cluster and every pair of rows listed."""

import numpy as np
import pandas as pd

LINKS = {
    "identity": (lambda eta: eta, lambda mean: 1 + 0 * mean),
    "log": (np.exp, lambda mean: mean),
    "logit": (lambda eta: 1 / (1 + np.exp(-eta)), lambda mean: mean * (1 - mean)),
}
VARIANCES = {"gaussian": np.ones_like, "binomial": lambda mean: mean * (1 - mean), "poisson": np.asarray}


def standardised(fit, params=None):
    """For each cluster: D̃, e, and its rows' periods and units."""
    rows, family = fit.frame.rows, fit.frame.family
    inverse, slope = LINKS[family.link.name]
    mean = inverse(rows.x @ (fit.params.to_numpy() if params is None else params) + rows.offset)
    deviation = np.sqrt(VARIANCES[family.name](mean))
    design, residual = rows.x * (slope(mean) / deviation)[:, None], (rows.y[:, 0] - mean) / deviation
    unit = np.arange(len(mean)) if rows.unit is None else rows.unit
    masks = [rows.cluster == i for i in range(fit.n_clusters)]
    return [(design[at], residual[at], rows.period[at], unit[at]) for at in masks]


def correlation(values, period, unit):
    lag = np.abs(np.subtract.outer(period, period))
    if "periods" in values:
        matrix, adjacent = values["periods"][np.ix_(period, period)], values["periods"].diagonal(1).mean()
    elif "decay" in values:
        matrix, adjacent = (
            values["within_period"] * values["decay"] ** lag,
            values["within_period"] * values["decay"],
        )
    else:
        adjacent = values.get("between_period", values.get("icc", 0.0))
        matrix = np.where(lag == 0, values.get("within_period", adjacent), adjacent)
    matrix = matrix + np.equal.outer(unit, unit) * (values.get("within_subject", adjacent) - adjacent)
    np.fill_diagonal(matrix, 1)
    return matrix


def equations(fit):
    """Each cluster's score and information."""
    scores, information = [], []
    for design, residual, period, unit in standardised(fit):
        weighted = np.linalg.solve(fit.dispersion * correlation(fit.correlations, period, unit), design).T
        scores.append(weighted @ residual)
        information.append(weighted @ design)
    return np.array(scores), np.array(information)


def pairs(fit, maee=False):
    """Every pair of rows in a cluster, with the product of its residuals over φ."""
    scores, information = equations(fit)
    tables = []
    for i, (design, e, period, unit) in enumerate(standardised(fit)):
        other = e + maee * design @ np.linalg.solve(information.sum(axis=0) - information[i], scores[i])
        j, k = np.triu_indices(len(e), 1)
        columns = {"first": np.minimum(period[j], period[k]), "lag": np.abs(period[j] - period[k])}
        product = (e[j] * other[k] + e[k] * other[j]) / 2 / fit.dispersion
        tables.append(pd.DataFrame({**columns, "same": unit[j] == unit[k], "cluster": i, "product": product}))
    return pd.concat(tables)
