"""Generalised estimating equations, on people (`gee`) or on the means of cluster-period cells (`cpgee`)."""

from collections.abc import Mapping
from typing import Any

from crtfit.plugin import Estimate, Estimator, ModelFrame, check_choice, check_dispersion, hookimpl
from crtfit_gee import report
from crtfit_gee.correlation import Correlations
from crtfit_gee.icc import MarginalIccs
from crtfit_gee.rows import Rows
from crtfit_gee.solver import solve

crtfit_contract = 1

_GEE, _CPGEE = "Generalised estimating equations", "Cluster-period generalised estimating equations"


def gee(
    frame: ModelFrame,
    *,
    dispersion: str | float | None = None,
    icc_method: str = "moment",
    fixed: Mapping[str, Any] | None = None,
) -> Estimate:
    """`dispersion` is "estimate" or a number, `icc_method` "moment" or "maee"; `fixed` holds correlations."""
    return _fit(frame, False, dispersion, icc_method, fixed)


def cpgee(
    frame: ModelFrame,
    *,
    dispersion: str | float | None = None,
    icc_method: str = "moment",
    fixed: Mapping[str, Any] | None = None,
) -> Estimate:
    """The options are those of `gee`."""
    return _fit(frame, True, dispersion, icc_method, fixed)


def _fit(
    frame: ModelFrame, by_cell: bool, dispersion: object, icc_method: str, fixed: Mapping[str, Any] | None
) -> Estimate:
    maee = check_choice("icc_method", icc_method, ("moment", "maee")) == "maee"
    correlations = Correlations.of(frame.model, fixed)
    known = check_dispersion(dispersion, 1.0 if frame.family.name == "binomial" else None)
    params, state, converged, rival = solve(Rows.of(frame, known, by_cell), correlations, maee)
    back = frame.inverse_basis
    how = f", with {'MAEE' if maee else 'moment'} correlations" * bool(correlations.free)
    return Estimate(
        params,
        state.scores @ back,
        back.T @ state.information @ back,
        converged=converged,
        method=(_CPGEE if by_cell else _GEE) + how,
        dispersion=state.dispersion,
        correlations=frame.model.correlations(state.theta),
        statistics=report.criteria(state),
        notes=report.limits(state, correlations),
        warnings=report.shrinking(state) + report.second_root(frame, params, state, rival),
        working=state.working,
        iccs=MarginalIccs(state, correlations),
        nobs=frame.total,
    )


@hookimpl
def crtfit_estimators() -> list[Estimator]:
    families = ["gaussian", "binomial", "poisson"]
    return [
        Estimator(
            "gee",
            gee,
            _GEE,
            families=families,
            extras=["nested"],
            capabilities=["working", "weights"],
            citation="Liang and Zeger 1986",
        ),
        Estimator(
            "cpgee", cpgee, _CPGEE, families=families, capabilities=["working"], citation="Li et al. 2022"
        ),
    ]
