"""Decide what a column holds. Text is interpreted once for each distinct value."""

import re
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from crtfit._errors import DataError, listing
from crtfit._io.dates import as_dates
from crtfit._io.headers import tidy, words
from crtfit._io.labels import MISSING, NO_VALUE, as_labels
from crtfit._io.numbers import as_numbers
from crtfit._io.table import Cells, Request, Table


def interpret(name: str, table: Table, request: Request, notes: list[str]) -> "pd.Series[Any]":
    """One column as numbers, dates or labels, indexed from 0."""
    column = table.frame[name].reset_index(drop=True)
    if column.dtype.kind == "O" and not isinstance(column.dtype, pd.CategoricalDtype | pd.PeriodDtype):
        column = _interpret_cells(_distinct(name, table, notes), table, request, notes)
    if (
        "date" in words(name).split()
        and column.dtype.kind in "if"
        and 2e4 < column.min() <= column.max() < 6e4
    ):
        notes.append(f"{name!r} seems to hold dates as counts of days, and was kept as numbers.")
    return column


def _interpret_cells(cells: Cells, table: Table, request: Request, notes: list[str]) -> "pd.Series[Any]":
    missing = cells.matching(NO_VALUE)
    values, found = None, list[str]()
    if not missing.all():
        present = cells.without(missing)
        values = as_dates(present, request.dayfirst, found) if _may_be_dates(present) else None
        if values is None:
            values = as_numbers(present, table, request.decimal, found)
    if values is None:
        missing = cells.matching(MISSING) if missing.any() else missing
        values = (
            cells.spread(cells.stored * np.nan) if missing.all() else as_labels(cells.without(missing), found)
        )
    if spelt := [repr(cells.texts[k]) for k in np.flatnonzero(missing) if cells.texts[k]]:
        notes.append(f"In {cells.name!r}, {listing(spelt)} meant missing.")
    notes.extend(found)
    return values


def _may_be_dates(cells: Cells) -> bool:
    """A quick look that spares columns of ids and numbers the full grammar of dates."""
    return bool(
        re.search(
            r"\d[-/. ]+\w+[-/., ]+\d|\d[A-Za-z]{3}\d|[a-z]\.? \d+\w*,? \d", "\n".join(cells.texts[:500])
        )
    )


def _distinct(name: str, table: Table, notes: list[str]) -> Cells:
    try:
        codes, uniques = pd.factorize(table.frame[name].to_numpy(dtype=object))
    except TypeError as error:
        raise DataError(f"Column {name!r} must hold numbers, text or dates: {error}.") from error
    stored = np.full(len(uniques), np.nan)
    written = uniques.tolist()
    if pd.api.types.infer_dtype(uniques) != "string":
        stored = np.array([float(x) if isinstance(x, float | Decimal) else np.nan for x in written])
        written = [as_text(x) for x in written]
    joined = "".join(written)
    if " " in joined or not (joined.isascii() and joined.isprintable()):
        texts = [tidy(x) for x in written]
        if any(text and text != x for text, x in zip(texts, written, strict=True)):
            notes.append(f"In {name!r}, stray spaces and invisible differences between values were ignored.")
        written = texts
    if len(set(written)) < len(written):
        position, merged = pd.factorize(np.array(written, dtype=object))
        stored = stored[np.unique(position, return_index=True)[1]]
        codes, written = np.append(position, -1)[codes], merged.tolist()
    return Cells(name, written, stored, codes, table.frame.index, table.unit)


def as_text(value: object) -> str:
    """A typed cell as a text file would hold it."""
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return str(int(value))
    if isinstance(value, bytes):
        return value.decode("utf-8", "backslashreplace")
    return "" if value is None else str(value)
