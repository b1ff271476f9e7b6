"""Plugins as a third party might write them, sound ones and the means to break them."""

import attrs
import numpy as np

from crtfit.plugin import Estimate, Estimator, Parameter, Structure


def least_squares(frame):
    groups, x = frame.groups, frame.x
    y, weighted = groups.y - groups.offset, x * groups.count[:, None]
    params = frame.basis @ (frame.orthogonal.T @ (groups.count * y)) / frame.total
    residual = y - x @ params
    variance = (groups.count @ residual**2 + groups.squares.sum()) / frame.total
    scores = groups.by_cluster.sum(weighted * residual[:, None])
    return Estimate(params, scores / variance, groups.by_cluster.gram(weighted, x) / variance)


OLS = Estimator("ols", least_squares, links=["identity"], structures=["ind"])


def altered(change, base=OLS, **declarations):
    """An estimator whose estimate has the fields that `change(frame, estimate)` returns."""

    def fit(frame):
        estimate = base.fit(frame)
        return attrs.evolve(estimate, **change(frame, estimate))

    return attrs.evolve(base, **{"name": "broken", "fit": fit, "fit_many": None} | declarations)


class Gaussian(Structure):
    """A correlation that falls with the square of the lag."""

    name = "gaussian"
    description = "squared-exponential decay"
    ordered = True

    def parameters(self, periods):
        return Parameter("cluster_period"), Parameter("decay", 0.5, upper=1.0, variance=False)

    def matrix(self, theta, periods):
        lag = np.subtract.outer(np.arange(periods), np.arange(periods))
        return theta[..., 0, None, None] * theta[..., 1, None, None] ** lag**2


def structure(**members):
    return type("Broken", (Gaussian,), {"name": "broken"} | members)()
