"""Collapse rows that share a cluster, period, nested unit and covariate pattern."""

from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np
import pandas as pd

from crtfit._algebra.segments import Segments
from crtfit._types import Array, Codes


@attrs.frozen(eq=False, slots=False)
class Groups:
    """G groups of like rows, sorted by cluster, nested unit and period. Numbers count from 0."""

    cluster: Codes  # (G,)
    #: (G,), in time order; all 0 if the formula names no period.
    period: Codes
    #: (G,), unique over the whole trial; None without `nested`.
    unit: Codes | None
    #: (G,), the rows in each group, or the sum of their `trials`.
    count: Array
    #: (G, K), NaN where a group lacks that outcome. With `trials` it is the proportion of events.
    mean: Array
    #: (G, K, K), sums of squares and products about the mean.
    scatter: Array
    #: (G,), the sum of the offsets and the log of the exposure.
    offset: Array
    #: (G,), the slope's column within [0, 1]; None without `slope`.
    slope: Array | None

    @property
    def y(self) -> Array:
        """The first outcome's mean, (G,)."""
        return self.mean[:, 0]

    @property
    def squares(self) -> Array:
        """The first outcome's sum of squares about its mean, (G,)."""
        return self.scatter[:, 0, 0]

    @cached_property
    def by_cluster(self) -> Segments:
        return Segments.of(self.cluster)

    @cached_property
    def by_unit(self) -> Segments | None:
        return None if self.unit is None else Segments.of(self.unit)


def combine(keys: Sequence[tuple[Codes, int]]) -> tuple[Codes, Codes]:
    """Number the distinct combinations of keys, each given as codes (N,) and their range.

    Returns each row's number (N,), and one row of each combination (G,).
    """
    combined, size = keys[0][0].astype(np.int64), keys[0][1]
    for codes, levels in keys[1:]:
        if size * levels >= 2**62:
            combined, uniques = pd.factorize(combined)
            size = len(uniques)
        combined *= levels
        combined += codes
        size *= levels
    if size <= 4 * len(combined):
        used = np.zeros(size, dtype=bool)
        used[combined] = True
        if not used.all():
            combined = (np.cumsum(used) - 1)[combined]
        size = int(used.sum())
    else:
        combined, uniques = pd.factorize(combined)
        size = len(uniques)
    example = np.empty(size, dtype=np.intp)
    example[combined] = np.arange(len(combined))
    return combined, example


def summarise(group: Codes, size: int, y: Array, trials: Array | None) -> tuple[Array, Array, Array]:
    """Each group's count, mean and scatter, from outcomes (K, N)."""
    count = np.bincount(group, trials, size).astype(float)
    if trials is not None:
        mean = np.bincount(group, y[0], size) / count
        return count, mean[:, None], (count * mean * (1 - mean))[:, None, None]
    # Sums are taken about a value from the group itself, so that a large mean costs no digits.
    origin = np.empty((len(y), size))
    origin[:, group] = y
    centred = origin.take(group, axis=1)
    np.subtract(y, centred, out=centred)
    sums = np.array([np.bincount(group, row, size) for row in centred])
    scatter = np.empty((size, len(y), len(y)))
    for j, k in zip(*np.triu_indices(len(y)), strict=True) if len(y) > 1 else [(0, 0)]:
        products = np.bincount(group, centred[j] * centred[k], size)
        scatter[:, j, k] = scatter[:, k, j] = products - sums[j] * sums[k] / count
    return count, ((origin * count + sums) / count).T, scatter
