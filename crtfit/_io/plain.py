"""Pick the columns of a long text file whose numbers the C parser can read without loss.

The parser is far quicker than the rules for written numbers, but forgets how a number was written.
"""

import re

import numpy as np
import pandas as pd

#: Shorter files gain nothing from the parser's numbers.
LONG = 1_000_000
_INTEGER = re.compile(r"-?\d{1,15}|NA|", re.A)
# Unlike 1.234 or 1.10, these can be neither grouped thousands nor dotted ids.
_MEASUREMENT = re.compile(r"-\d+\.\d\d?|-?0\.\d+|-?\d+\.(0\d?|\d{4,})", re.A)


def plain_columns(sample: list[list[str]], data: bytes, separator: str) -> tuple[set[int], set[int]]:
    """The columns that start as plain integers, and those that hold measurements with a decimal point."""
    columns = list(enumerate(zip(*filter(None, sample), strict=False)))
    integers = {k for k, cells in columns if all(map(_INTEGER.fullmatch, cells))}
    measured = {k for k, cells in columns if any(map(_MEASUREMENT.fullmatch, cells))}
    return (set() if _has_leading_zeros(data, separator) else integers), measured


def still_integers(column: "pd.Series[float]", data: bytes) -> bool:
    """Whether a column that started as integers came through the parser exactly."""
    if column.dtype.kind != "f":
        return True
    if b".000" in data:  # 2.000 may be two thousand
        return False
    values = column.dropna().to_numpy()
    return bool(((np.abs(values) < 2**53) & (values == np.rint(values))).all())


def _has_leading_zeros(data: bytes, separator: str) -> bool:
    text = np.frombuffer(b"\n" + data + b"\n", np.uint8)
    zeros = np.flatnonzero(text == ord("0"))
    after = text[zeros[np.isin(text[zeros - 1], list(f'{separator}\n" '.encode()))] + 1]
    return bool(((after >= ord("0")) & (after <= ord("9"))).any())
