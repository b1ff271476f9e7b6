"""What every format's reader is asked for and hands back."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType
from typing import Any
from warnings import catch_warnings, simplefilter

import attrs
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from crtfit._errors import CrtfitError, DataError
from crtfit._types import Codes, Mask

#: The start of a number or a date. It serves to tell data from names, not to read either.
NUMERIC = re.compile(r"[-+−(]?[.,]?\d[\d\s.,:/'’eET+-]*[)%]?")


@attrs.frozen
class Request:
    """The arguments of `read`."""

    name: str
    columns: tuple[str, ...] | None
    sheet: str | int | None
    encoding: str | None
    separator: str | None
    decimal: str | None
    dayfirst: bool | None


@attrs.frozen(eq=False)
class Table:
    """The wanted columns under their final names, not yet interpreted. The index holds line numbers."""

    frame: pd.DataFrame
    notes: tuple[str, ...]
    #: What the index counts: "line" or "row".
    unit: str = "row"
    #: The decimal marks that numbers anywhere in the file clearly use.
    marks: frozenset[str] = frozenset()
    #: Whether `1.234` is a decimal when nothing in the file says otherwise.
    point: bool = True


@attrs.frozen(eq=False)
class Cells:
    """One column as distinct texts, `texts[codes]`, where a code of −1 is a missing value."""

    name: str
    texts: list[str]
    #: The number that the file itself stores for each text; NaN where it stores text.
    stored: NDArray[np.float64]
    codes: Codes
    lines: "pd.Index[Any]"
    unit: str

    def counts(self) -> Codes:
        return np.bincount(self.codes + 1, minlength=len(self.texts) + 1)[1:]

    def share(self, chosen: Mask) -> float:
        """The share of the filled rows that hold a chosen text."""
        counts = self.counts()
        return float(counts[chosen].sum() / max(counts.sum(), 1))

    def first(self, chosen: Mask) -> str:
        """The first chosen value and its place: `'n.d.' on line 12`."""
        row = int(np.append(chosen, False)[self.codes].argmax())
        place = "on line" if self.unit == "line" else "in row"
        return f"{self.texts[self.codes[row]][:60]!r} {place} {self.lines[row]}"

    def error(self, chosen: Mask, reason: str) -> DataError:
        return DataError(f"Column {self.name!r} holds {self.first(chosen)}, {reason}")

    def matching(self, pattern: re.Pattern[str]) -> Mask:
        return np.fromiter(map(bool, map(pattern.fullmatch, self.texts)), bool, len(self.texts))

    def without(self, missing: Mask) -> "Cells":
        if not missing.any():
            return self
        lookup = np.append(np.where(missing, -1, np.cumsum(~missing) - 1), -1)
        texts = np.array(self.texts, dtype=object)[~missing].tolist()
        return attrs.evolve(self, texts=texts, stored=self.stored[~missing], codes=lookup[self.codes])

    def spread(self, values: Any) -> "pd.Series[Any]":
        """A value for each row from a value for each text."""
        return pd.Series(pd.api.extensions.take(values, self.codes, allow_fill=True))


def require(module: str, extra: str, kind: str) -> ModuleType:
    """Import an optional library, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise DataError(
            f"Reading {kind} files needs {module.partition('.')[0]}. "
            f'Install it from a clone of crtfit with: pip install ".[{extra}]"'
        ) from error


@contextmanager
def parsing(name: str, kind: str, notes: list[str]) -> Iterator[None]:
    """Turn a library's failure into a DataError, and its warnings about the file into notes."""
    with catch_warnings(record=True) as caught:
        simplefilter("always", UserWarning)
        try:
            yield
        except (CrtfitError, MemoryError):
            raise
        # Parsers of binary formats raise nearly any class on damaged input.
        except Exception as error:
            raise DataError(
                f"{name!r} cannot be read as {kind} ({str(error).rstrip('.')}). "
                "It is damaged or in another format: save it again."
            ) from error
    notes.extend(f"The {kind} reader reported: {str(warning.message).rstrip('.')}." for warning in caught)
