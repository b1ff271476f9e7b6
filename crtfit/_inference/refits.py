"""Refit a model under other allocations, for a p-value and for the effects that it does not reject.

Shapes: B allocations, I clusters, S distinct sequences, J periods, G groups.
"""

from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING

import attrs
import numpy as np

from crtfit._data.exposure_time import exposure_times
from crtfit._data.frame import ModelFrame
from crtfit._errors import ModelError
from crtfit._estimate import Estimate
from crtfit._inference.treatment_effect import matrix_under
from crtfit._inference.wald import Inference
from crtfit._types import Array, Codes

if TYPE_CHECKING:
    from crtfit._results.fit import Fit

#: Numbers of X that one batch of refits may hold.
_BATCH = 400_000


@attrs.frozen(eq=False, slots=False)
class Refits:
    """Refits from the frame's summaries. Only the rows of X change, and those are looked up."""

    fit: "Fit"
    contrast: Array  # (p,)
    studentised: bool
    sequences: Array  # (S, J)
    allocations: Codes  # (B, I)
    enumerated: bool

    @cached_property
    def observed(self) -> tuple[float, float]:
        """The estimate, and what the statistic divides it by."""
        return self._statistic(self.fit.estimate)

    @cached_property
    def null(self) -> Array:
        """The same (2, B) under each allocation; NaN where the refit fails."""
        return self._refit(self.fit.frame)

    def p_value(self, values: Array, observed: float) -> float:
        """A random sample counts the actual allocation too, which keeps it valid (Phipson and Smyth 2010)."""
        values, actual = np.abs(values[np.isfinite(values)]), not self.enumerated
        ties = 1e-6 * (abs(observed) + np.median(values))
        return float(((values >= abs(observed) - ties).sum() + actual) / (len(values) + actual))

    def limit(self, side: int, alpha: float) -> float:
        """The effect below (−1) or above (1) the estimate at which the p-value falls to alpha.

        Each allocation's estimate and error are nearly linear in the effect that is tested, so a line through two
        sets of refits predicts the limit, and refits at that prediction refine it.
        """
        frame, groups = self.fit.frame, self.fit.frame.groups
        known, effect = {0.0: self.null}, self.observed[0] + side * 2.2 * self._error
        for _ in range(12):
            shifted = attrs.evolve(groups, offset=groups.offset + effect * frame.dose())
            nearest = min((abs(other - effect), other) for other in known)[1]
            known[effect] = self._refit(attrs.evolve(frame, groups=shifted))
            slope = (known[effect] - known[nearest]) / (effect - nearest or np.inf)
            previous, effect = effect, self._turn(effect, known[effect], slope, side, alpha)
            if np.isinf(effect) or abs(effect - previous) < 0.02 * self._error:
                return effect
        raise ModelError(
            "The interval's limits do not settle, since refits far from the estimate are unstable."
        )

    def _turn(self, effect: float, there: Array, slope: Array, side: int, alpha: float) -> float:
        """The limit, by bisection, if the refits (2, B) are `there` at `effect` and change by `slope`."""
        estimate, scale = self.observed

        def accepts(distance: float) -> bool:
            line = there + slope * (estimate + side * distance - effect)
            return self.p_value(line[0] / np.maximum(line[1], there[1] / 4), distance / scale) > alpha

        near, far = 0.0, self._error
        while accepts(far):
            near, far = far, 2 * far
            if far > 1e4 * self._error:
                return side * np.inf
        for _ in range(24):
            middle = (near + far) / 2
            near, far = (middle, far) if accepts(middle) else (near, middle)
        return estimate + side * near

    @cached_property
    def _error(self) -> float:
        """The model-based error, as a yardstick."""
        return float(np.linalg.norm(self.contrast @ self.fit.estimate.root))

    @cached_property
    def _lookup(self) -> tuple[Codes, Array]:
        """Each cell's dose or exposure time under each sequence, numbered (S, J), and X (G, p) under each."""
        frame, spec, states = self.fit.frame, self.fit.frame.spec, self.sequences.ravel()
        seen = states
        if spec.exposure_time is not None:
            sequence, period = np.indices(self.sequences.shape).reshape(2, -1)
            states = exposure_times(spec, states, sequence, period, range(len(self.sequences))).astype(float)
            seen = frame.columns[spec._exposure_column].categories
        values, index = np.unique(states, return_inverse=True)
        matrices = [matrix_under(frame, x) if x in seen else np.full_like(frame.x, np.nan) for x in values]
        return index.reshape(self.sequences.shape), np.array(matrices)

    def _refit(self, frame: ModelFrame) -> Array:
        (states, matrices), rows = self._lookup, np.arange(len(frame.x))
        result, size = np.full((2, len(self.allocations)), np.nan), max(1, _BATCH // frame.x.size)
        for start in range(0, len(self.allocations), size):
            frames: dict[int, ModelFrame] = {}
            for b, allocation in enumerate(self.allocations[start : start + size], start):
                cells = allocation[frame.groups.cluster], frame.groups.period
                x = matrices[states[cells], rows]
                # An allocation that is confounded, or needs an exposure time never seen, stays NaN.
                if not np.isnan(x[:, 0]).any():
                    with suppress(ModelError):
                        frames[b] = frame._with_matrix(self.sequences[cells], x)
            estimates = self.fit._analysis.estimate_many(list(frames.values()))
            for b, estimate in zip(frames, estimates, strict=True):
                if isinstance(estimate, Estimate) and estimate.converged:
                    result[:, b] = self._statistic(estimate)
        return result

    def _statistic(self, estimate: Estimate) -> tuple[float, float]:
        if not self.studentised:
            return float(self.contrast @ estimate.params), 1.0
        inference = Inference.of(estimate, self.fit._inference.variance, self.fit._inference.rule)
        return float(self.contrast @ estimate.params), float(inference.errors(self.contrast[None])[0])
