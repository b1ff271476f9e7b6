"""Reduce each cluster to one number, and compare those. Shapes: I clusters, p coefficients."""

import numpy as np

from crtfit.plugin import Array, DataError, Estimate, ModelError, ModelFrame, independent_fit, listing


def fit(frame: ModelFrame) -> Estimate:
    groups, clusters = frame.groups, frame.groups.by_cluster
    x = frame.x[clusters.starts]
    if (varies := (frame.x != x[groups.cluster]).any(axis=0)).any():
        raise DataError(
            f"A cluster's summary cannot be adjusted for {listing(np.array(frame.names)[varies])}, which "
            "must be constant within clusters. Leave that out, or use estimator='lmm' or 'gee'."
        )
    y, warnings = _summaries(frame)
    # Solving in the orthogonal basis keeps digits, whatever the covariates' units.
    params = frame.basis @ np.linalg.lstsq(x @ frame.basis, y)[0]
    residual, df = y - x @ params, len(x) - len(params)
    if df < 1 or np.abs(residual).max() <= 1e-14 * np.abs(y).max():
        raise ModelError("The model fits the summaries exactly, so it has no errors. Use fewer covariates.")
    variance = float(residual @ residual) / df
    return Estimate(
        params,
        scores=x * residual[:, None] / variance,
        information=x[:, :, None] * x[:, None, :] / variance,
        statistics={"variance_of_summaries": variance},
        notes=(f"The exact t distribution has {df} df here: df='residual'.",) * (len(params) > 2),
        warnings=warnings,
    )


def _summaries(frame: ModelFrame) -> tuple[Array, tuple[str, ...]]:
    """Each cluster's mean on the link scale, net of its offsets (I,), and any warning."""
    groups, total, link = frame.groups, frame.groups.by_cluster.sum, frame.family.link.name
    people, events = total(groups.count), total(groups.count * groups.y)
    offset = total(groups.count * groups.offset) / people
    if link == "identity":
        return events / people - offset, ()
    independent_fit(frame)  # It raises, naming the place, if a whole arm has no events.
    if link == "logit" and not np.allclose(groups.offset, offset[groups.cluster]):
        raise DataError("A cluster's log odds cannot take an offset that varies within it. Use 'gee'.")
    if frame.family.name == "gaussian" and events.min() <= 0:
        raise ModelError("A log link needs every cluster's mean to be positive. Use the identity link.")
    against = people - events if link == "logit" else total(groups.count * np.exp(groups.offset))
    half = 0.5 * (events.min() == 0 or against.min() == 0)
    if link == "logit":
        against = (against + half) * np.exp(offset)
    warning = "Some cluster has no events or only events, so a half was added to every cluster's counts."
    return np.log((events + half) / against), (warning,) * bool(half)


def residual_df(estimate: Estimate, variance: str, contrasts: Array) -> Array:
    if (df := estimate.n_clusters - len(estimate.params)) < 1:
        raise ModelError("df='residual' needs more clusters than coefficients. Use df='clusters'.")
    return np.full(len(contrasts), float(df))
