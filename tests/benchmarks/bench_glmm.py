"""PQL and Laplace against R, on a simulated binary stepped wedge of 24 clusters × 5 periods × 100 people."""

from functools import partial

import crtfit
from tests.benchmarks.harness import Row, agree, timed, timed_in_r
from tests.support.trials import wedge

FORMULA = "event ~ period + trt | nex(cluster, period)"
SETUP = "d$period <- factor(d$period); d$cluster <- factor(d$cluster)"
#: For each estimator: the options that match its peer, the peer's packages, and R code for the effect.
PEERS = {
    "pql": (
        {"reml": False, "dispersion": "estimate"},
        "MASS::glmmPQL",
        ["MASS", "nlme"],
        "fixef(glmmPQL(event ~ period + trt, ~ 1 | cluster/period, binomial, d, verbose = FALSE))[['trt']]",
    ),
    "glmm": (
        {},
        "glmmTMB",
        ["glmmTMB"],
        "fixef(glmmTMB(event ~ period + trt + (1 | cluster/period), d, binomial))$cond[['trt']]",
    ),
}


def rows():
    data = wedge(24, 5, 100, seed=1)[["cluster", "period", "trt", "event"]]
    for estimator, (options, peer, packages, code) in PEERS.items():
        ours, fit = timed(
            partial(crtfit.fit, FORMULA, data, family="binomial", estimator=estimator, **options)
        )
        theirs, values = timed_in_r(packages, data, code, SETUP)
        agree(estimator, fit.params["trt"], values and values[0], 1e-3 * fit.bse["trt"])
        yield Row(f"`{estimator}`, binary `nex`, 24×5×100", ours, peer, theirs, 10)
