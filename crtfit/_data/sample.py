"""The rows behind a frame's groups. Shapes: N rows used, K outcomes."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import attrs
import numpy as np
import pandas as pd

from crtfit._types import Array, Codes, Mask


class Rows(NamedTuple):
    """The rows used, in the order of the input."""

    y: Array  # (N, K); with `trials`, counts of events
    x: Array  # (N, p)
    cluster: Codes
    period: Codes
    unit: Codes | None
    offset: Array
    trials: Array | None
    group: Codes  # each row's position in `frame.groups`


@attrs.frozen(eq=False)
class Sample:
    """The input rows: which were used, and why the others were not."""

    index: "pd.Index[Any]"
    kept: Mask | None  # None if all were
    group: Codes  # (N,)
    y: Array  # (K, N)
    trials: Array | None
    #: For each column, how many of the dropped rows lack it.
    dropped: Mapping[str, int]

    def spread(self, values: Array) -> Array:
        """(N, ...) to one value for each input row, NaN for the dropped ones."""
        if self.kept is None:
            return values
        result = np.full((len(self.index), *values.shape[1:]), np.nan)
        result[self.kept] = values
        return result
