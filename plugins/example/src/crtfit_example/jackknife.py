"""The delete-one-cluster jackknife. It needs no refit, and knows no estimator."""

from crtfit.plugin import Array, Estimate


def covariance(estimate: Estimate) -> Array:
    """(I − 1)/I times the scatter of the I estimates that each leave a cluster out, (p, p)."""
    shifts = estimate.influence - estimate.influence.mean(axis=0)
    return shifts.T @ shifts * (1 - 1 / estimate.n_clusters)
