"""A permutation test that reassigns whole treatment sequences, and the interval that inverts it."""

from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
import pandas as pd

from crtfit._data.exposure_time import exposure_times
from crtfit._data.frame import ModelFrame
from crtfit._errors import ModelError, OptionError, check_choice, check_count, check_number, plural
from crtfit._estimate import Estimate
from crtfit._inference import allocations
from crtfit._inference.treatment_effect import matrix_under, one_term
from crtfit._inference.wald import Inference
from crtfit._results.base import Result
from crtfit._results.estimates import Context
from crtfit._results.fit_summary import context
from crtfit._results.summary import Summary, cautioned
from crtfit._types import Array, Codes

if TYPE_CHECKING:
    from crtfit._results.fit import Fit

_SHARP_NULL = (
    "The test is exact only under the sharp null, that treatment changes nothing in any cluster. Under a random "
    "intervention effect with mean zero, Ouyang et al. saw the plain test reject 6-10% of the time at the 5% level."
)
#: Numbers of X that one batch of refits may hold.
_BATCH = 400_000


@attrs.frozen(eq=False, repr=False)
class PermutationTest(Result):
    """A two-sided permutation test. The limits are NaN unless an interval was asked for."""

    _kind = "permutation_test"

    _context: Context
    term: str
    estimate: float
    statistic: float
    p_value: float
    #: The Monte Carlo error of the p-value; zero where every allocation was tried.
    mc_error: float
    conf_low: float
    conf_high: float
    enumerated: bool
    #: The statistic under each allocation; NaN where the refit failed.
    distribution: Array

    def tidy(self) -> pd.DataFrame:
        fields = ["term", "estimate", "statistic", "p_value", "mc_error"]
        fields += ["conf_low", "conf_high"] * (not np.isnan(self.conf_low))
        return self._context.mark(pd.DataFrame({name: [getattr(self, name)] for name in fields}))

    def summary(self) -> Summary:
        return self._context.summary("Two-sided test", self.tidy())


@attrs.frozen(eq=False, slots=False)
class _Refits:
    """Refits from the frame's summaries. Only the rows of X change, and those are looked up."""

    fit: "Fit"
    contrast: Array  # (p,)
    sequences: Array  # (S, J)
    studentised: bool

    @cached_property
    def _lookup(self) -> tuple[Codes, Array]:
        """The state (S, J) of each cell under each sequence, and X (states, G, p) under each state."""
        frame, states = self.fit.frame, self.sequences
        if frame.spec.exposure_time is not None:
            rows, columns = np.indices(states.shape).reshape(2, -1)
            states = exposure_times(frame.spec, states.ravel(), rows, columns, range(len(states))).astype(
                float
            )
        values, index = np.unique(states, return_inverse=True)
        seen = (
            values
            if frame.spec.exposure_time is None
            else frame.columns[frame.spec.exposure_column].categories
        )
        matrices = [matrix_under(frame, x) if x in seen else np.full_like(frame.x, np.nan) for x in values]
        return index.reshape(self.sequences.shape), np.array(matrices)

    def __call__(self, allocated: Codes, effect: float = 0.0) -> Array:
        """The estimate and its scale (2, B) under allocations (B, I), once `effect` is taken off the treated."""
        frame, (states, matrices) = self.fit.frame, self._lookup
        groups, rows = frame.groups, np.arange(len(frame.x))
        if effect:
            frame = attrs.evolve(
                frame, groups=attrs.evolve(groups, offset=groups.offset + effect * frame.dose())
            )
        result, size = np.full((2, len(allocated)), np.nan), max(1, _BATCH // frame.x.size)
        for start in range(0, len(allocated), size):
            frames: dict[int, ModelFrame] = {}
            for b, allocation in enumerate(allocated[start : start + size], start):
                cells = allocation[groups.cluster], groups.period
                x = matrices[states[cells], rows]
                # An allocation that is confounded, or needs an exposure time never seen, stays NaN and is counted.
                if not np.isnan(x[:, 0]).any():
                    with suppress(ModelError):
                        frames[b] = frame.with_treatment(self.sequences[cells], x)
            for b, estimate in zip(
                frames, self.fit._analysis.estimate_many(list(frames.values())), strict=True
            ):
                if isinstance(estimate, Estimate) and estimate.converged:
                    result[:, b] = self.statistic(estimate)
        return result

    def statistic(self, estimate: Estimate) -> tuple[float, float]:
        if not self.studentised:
            return float(self.contrast @ estimate.params), 1.0
        inference = Inference.of(estimate, self.fit._inference.variance, self.fit._inference.rule)
        return float(self.contrast @ estimate.params), float(inference.errors(self.contrast[None])[0])


def permutation_test(
    fit: "Fit",
    term: str | None,
    strata: Any,
    sequences: Mapping[Any, Any] | None,
    permutations: int,
    seed: int,
    statistic: str,
    interval: bool,
    alpha: float,
) -> PermutationTest:
    frame = fit.frame
    permutations, seed = check_count("permutations", permutations), check_count("seed", seed, 0)
    studentised = (
        check_choice("statistic", statistic, ["estimate", "studentised", "studentized"]) != "estimate"
    )
    alpha = check_number("alpha", alpha, 0, 1)
    linear = one_term(frame, term, "permutation_test()")
    if term is not None and (interval or linear.null.any()):
        raise OptionError("With term=, only no effect at all can be tested. For an interval, leave term out.")
    frame.dose("permutation_test()")
    others = np.ones(len(frame.mean_model.names), dtype=bool)
    others[frame.mean_model.columns_of(str(frame.treatment), alone=False)] = False
    if term is not None and linear.contrasts.reshape(-1, len(others))[:, others].any():
        raise OptionError(
            f"Only {frame.treatment!r} is permuted, so term= may hold only its coefficients. Else use wald_test()."
        )
    distinct, sequence = np.unique(allocations.sequences_of(frame, sequences), axis=0, return_inverse=True)
    sequence, stratum = sequence.ravel(), allocations.strata_of(frame, strata)
    if (possible := allocations.count(sequence, stratum)) == 1:
        raise ModelError(
            "Within each stratum all clusters have the same sequence, so there is nothing to permute."
        )
    enumerated = possible <= permutations
    allocated = (
        allocations.every(sequence, stratum)
        if enumerated
        else allocations.draw(sequence, stratum, permutations, seed)
    )

    refits = _Refits(fit, linear.contrasts[0], distinct, studentised)
    estimate, scale = refits.statistic(fit.estimate)
    if np.isnan(scale):
        raise ModelError(
            f'{linear.labels[0]} has no {fit.variance} error to studentise by. Use statistic="estimate".'
        )
    null = refits(allocated)
    values = null[0] / null[1]
    usable = int(np.isfinite(values).sum())
    if not usable:
        raise ModelError("The model could not be fitted under any other allocation. Use a simpler one.")
    p_value = _p_value(values, estimate / scale, enumerated)
    notes = [_SHARP_NULL]
    if usable < len(values):
        failed = plural(len(values) - usable, "allocation")
        notes.append(cautioned(f"{failed} could not be fitted; the test is among the others."))
    low = high = np.nan
    if interval:
        low, high = (_limit(refits, allocated, null, side, alpha, enumerated) for side in (-1, 1))
        notes.append(
            f"The {100 * (1 - alpha):g}% interval holds the constant effects that the test does not reject."
        )
        if np.isinf([low, high]).any():
            notes.append("It is unbounded, since the allocations are too few to reject at this level.")
    facts = [
        ("Statistic", f"the estimate over its {fit.variance} error" if studentised else "the estimate"),
        (
            "Allocations",
            f"all {possible:,}" if enumerated else f"{permutations:,} at random, with seed {seed}",
        ),
        (
            "Sequences",
            f"{len(distinct)}, reassigned "
            + (f"within {stratum.max() + 1} strata" if stratum.any() else "freely"),
        ),
    ]
    error = 0.0 if enumerated else float(np.sqrt(p_value * (1 - p_value) / usable))
    found = context(fit, "Permutation test", notes, *facts, inference=False)
    return PermutationTest(
        found, linear.labels[0], estimate, estimate / scale, p_value, error, low, high, enumerated, values
    )


def _p_value(values: Array, observed: float, enumerated: bool) -> float:
    """A random sample counts the actual allocation too, which keeps the test valid (Phipson and Smyth 2010)."""
    values = np.abs(values[np.isfinite(values)])
    ties = 1e-6 * (abs(observed) + np.median(values))
    return float(
        ((values >= abs(observed) - ties).sum() + (not enumerated)) / (len(values) + (not enumerated))
    )


def _limit(
    refits: _Refits, allocated: Codes, null: Array, side: int, alpha: float, enumerated: bool
) -> float:
    """The effect at which the p-value falls to alpha.

    Each allocation's estimate and squared error are nearly linear in the effect that is tested, so a line
    through two sets of refits predicts the limit, and refits at that prediction refine it.
    """
    estimate, scale = refits.statistic(refits.fit.estimate)
    error = float(np.linalg.norm(refits.contrast @ refits.fit.estimate.root))
    known, effect = {0.0: null}, estimate + side * 2.2 * error
    for _ in range(12):
        if effect not in known:
            known[effect] = refits(allocated, effect)
        (a, at_a), (b, at_b) = (
            sorted(known.items(), key=lambda item: abs(item[0] - effect))[:2]
            if len(known) > 1
            else [(0.0, null), (1.0, null)]
        )

        def accepts(
            distance: float, a: float = a, b: float = b, at_a: Array = at_a, at_b: Array = at_b
        ) -> bool:
            line = at_a + (at_b - at_a) * (estimate + side * distance - a) / (b - a)
            return _p_value(line[0] / np.maximum(line[1], at_a[1] / 4), distance / scale, enumerated) > alpha

        near, far = 0.0, error
        while accepts(far):
            near, far = far, 2 * far
            if far > 1e4 * error:
                return side * np.inf
        for _ in range(24):
            near, far = ((near + far) / 2, far) if accepts((near + far) / 2) else (near, (near + far) / 2)
        previous, effect = effect, estimate + side * near
        if abs(effect - previous) < 0.02 * error:
            return effect
    raise ModelError("The interval's limits do not settle, since refits far from the estimate are unstable.")
