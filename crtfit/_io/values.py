"""Decide what a column holds."""

from typing import Any

import numpy as np
import pandas as pd

from crtfit._errors import listing
from crtfit._io.cells import Cells, cells_of
from crtfit._io.dates import as_dates
from crtfit._io.labels import as_labels
from crtfit._io.numbers import as_numbers
from crtfit._io.spelling import MISSING, NO_VALUE, words
from crtfit._io.table import Request, Table


def interpret(name: str, table: Table, request: Request, notes: list[str]) -> "pd.Series[Any]":
    """One column as numbers, dates or labels, indexed from 0."""
    column = table.frame[name].reset_index(drop=True)
    if column.dtype.kind == "O" and not isinstance(column.dtype, pd.CategoricalDtype | pd.PeriodDtype):
        column = _interpret_cells(cells_of(name, table, notes), table, request, notes)
    numeric_date = "date" in words(name).split() and column.dtype.kind in "if"
    if numeric_date and 2e4 < column.min() <= column.max() < 6e4:
        notes.append(f"{name!r} seems to hold dates as counts of days, and was kept as numbers.")
    return column


def _interpret_cells(cells: Cells, table: Table, request: Request, notes: list[str]) -> "pd.Series[Any]":
    missing = cells.matching(NO_VALUE)
    values, found = None, list[str]()
    if not missing.all():
        present = cells.without(missing)
        values = as_dates(present, request.dayfirst, found)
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
