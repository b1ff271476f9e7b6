"""Generalised linear mixed models, by penalised quasi-likelihood and by the Laplace approximation."""

from collections.abc import Mapping
from typing import Any

from crtfit.plugin import Estimator, ModelSpec, hookimpl
from crtfit_glmm import glmm, pql

crtfit_contract = 1


def _pql_capabilities(spec: ModelSpec, options: Mapping[str, Any]) -> list[str]:
    # Nested units of unequal weight share no eigenspace, so the working covariance has no small form.
    return [] if spec.nested else ["working"]


@hookimpl
def crtfit_estimators() -> list[Estimator]:
    return [
        Estimator(
            "pql",
            pql.fit,
            "Generalised linear mixed model by penalised quasi-likelihood",
            families=["gaussian", "binomial", "poisson"],
            extras=["slope", "nested"],
            conditional=True,
            capabilities=_pql_capabilities,
            citation="Breslow and Clayton 1993",
        ),
        Estimator(
            "glmm",
            glmm.fit,
            "Generalised linear mixed model by the Laplace approximation",
            families=["binomial", "poisson"],
            links=["logit", "log"],
            extras=["slope", "nested"],
            conditional=True,
            citation="Tierney and Kadane 1986",
        ),
    ]
