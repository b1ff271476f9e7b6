"""What a GEE says beside its coefficients: criteria for the working structure, and notes on it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from crtfit.plugin import Array, ModelFrame, listing
from crtfit_gee.correlation import Correlations
from crtfit_gee.solver import Solution, State


def criteria(state: State) -> dict[str, float]:
    """QIC (Pan 2001) and CIC (Hin and Wang 2009). φ is that under independence, the same for every structure."""
    rows = state.rows
    groups, family, y = rows.frame.groups, rows.frame.family, rows.y
    mean, slope, variance = family.moments(state.eta)
    if family.name == "gaussian":
        quasi = -((y - mean) ** 2 + groups.squares / groups.count) / 2
    else:
        quasi = special.xlogy(y, mean)
        quasi += special.xlogy(1 - y, variance / mean) if family.name == "binomial" else -mean
    dispersion = rows.known_dispersion or rows.dispersion(rows.standardise(rows.eta))
    weight = groups.count * rows.weights[groups.cluster] / dispersion
    independent = rows.x.T * (weight * slope**2 / variance) @ rows.x
    effects = np.linalg.solve(state.information.sum(axis=0), state.scores.T)
    cic = float((independent @ effects * effects).sum())
    return {"QIC": float(2 * cic - 2 * weight @ quasi), "CIC": cic}


def shrinking(state: State) -> tuple[str, ...]:
    """The warning, if the working correlations are not those that were estimated."""
    if np.array_equal(state.raw, state.theta):
        return ()
    frame = state.rows.frame
    model = frame.model
    return (
        f"The estimated correlations ({_words(model.correlations(state.raw))}) lie outside the valid range for "
        "clusters of these sizes, or near its edge. The fit went on with working values shrunk towards zero "
        f"({_words(model.correlations(state.theta))}). Cluster-robust errors remain valid; model-based ones do not. "
        f"A simpler structure, such as {frame.spec.term(model.structure.simpler or 'ind')}, may avoid this.",
    )


def second_root(frame: ModelFrame, params: Array, state: State, rival: Solution | None) -> tuple[str, ...]:
    if rival is None:
        return ()
    errors = np.linalg.norm(frame.basis @ state.estimate().root, axis=1)
    own = frame.columns_of(frame.treatment) if frame.treatment else []
    k = max(own or range(len(params)), key=lambda j: abs(params[j] - rival.params[j]) / errors[j])
    return (
        "The estimating equations have more than one root, and this is the one that positive correlations lead to. "
        f"Another has {_words(frame.model.correlations(rival.state.raw))}, and gives {frame.names[k]} as "
        f"{rival.params[k]:.3g} in place of {params[k]:.3g}. Compare with icc_method='maee' or a mixed model.",
    )


def limits(state: State, correlations: Correlations) -> tuple[str, ...]:
    """A note for each estimated shape, such as a decay, that ended at a bound."""
    return tuple(
        f"The {p.name} is estimated at its limit of {value:g}."
        for p, value in correlations.estimated_shapes(state.raw)
        if value in (p.lower, p.upper)
    )


def _words(values: Mapping[str, Any]) -> str:
    return listing(
        f"{name} from {np.min(x):.3g} to {np.max(x):.3g}" if np.ndim(x) else f"{name} {x:.3g}"
        for name, x in values.items()
    )
