"""Read one sheet of an xlsx workbook."""

import io
from contextlib import closing
from itertools import islice, zip_longest
from typing import Any

import pandas as pd

from crtfit._errors import DataError, listing, unknown
from crtfit._extras import require
from crtfit._io.layout import HEAD, find_body, find_header, name_columns, trim_rows
from crtfit._io.numbers import marks_shown
from crtfit._io.spelling import as_text, fold, words
from crtfit._io.table import Request, Table, parsing


def read_excel(data: bytes, request: Request) -> Table:
    load = require("openpyxl", "excel", "Reading an Excel file").load_workbook
    notes: list[str] = []
    with (
        parsing(request.name, "xlsx", notes),
        closing(load(io.BytesIO(data), read_only=True, data_only=True)) as book,
    ):
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        for sheet in sheets.values():
            # Some programs declare a range smaller than the data.
            sheet.reset_dimensions()
        title = _choose(sheets, request, notes)
        grid = pd.DataFrame(dict(enumerate(zip_longest(*sheets[title].values))), dtype=object)
        grid.index += 1
        rows = _head(sheets[title])
        header = find_header(rows, request)
        start, above = find_body(rows, header, "row", range(1, HEAD + 2))
        headers = rows[header] + [""] * (grid.shape[1] - len(rows[header]))
        body, trimmed = trim_rows(grid.iloc[start:], headers, "row")
        frame, positions, named = name_columns(body, headers, request)
        if frame.isna().any(axis=None):
            # Merged ranges and formulas need the slower, full load, and matter only where there are gaps.
            frame = _fill_gaps(frame, positions, load(io.BytesIO(data))[title], sheets[title], named)
    texts = [x.strip() for x in body.head(HEAD).to_numpy().ravel() if isinstance(x, str)]
    return Table(frame, (*notes, *above, *trimmed, *named), "row", marks_shown(texts))


def _head(sheet: Any) -> list[list[str]]:
    return [[as_text(cell) for cell in row] for row in islice(sheet.values, HEAD)]


def _choose(sheets: dict[str, Any], request: Request, notes: list[str]) -> str:
    """The sheet asked for, else the only one that holds the wanted columns or, with none wanted, a table."""
    if request.sheet is not None:
        numbered = {str(k): title for k, title in enumerate(sheets, 1)}
        named = {fold(title): title for title in sheets}
        order = numbered | named if isinstance(request.sheet, str) else named | numbered
        if (title := order.get(fold(str(request.sheet)))) is None:
            raise DataError(unknown("sheet", request.sheet, sheets))
        return title
    wanted = {words(name) for name in request.columns or ()}
    scores = {}
    for title, sheet in sheets.items():
        if rows := [cells for row in _head(sheet) if (cells := [words(x) for x in row if x.strip()])]:
            matched = max(len(wanted.intersection(row)) for row in rows)
            scores[title] = (matched, sum(len(row) > 1 for row in rows) > 1, sheet.sheet_state == "visible")
    if not scores:
        raise DataError(f"{request.name!r} is empty.")
    best = [title for title, score in scores.items() if score == max(scores.values())]
    if len(best) > 1:
        raise DataError(
            f"More than one sheet of {request.name!r} could hold the data: {listing(map(repr, best))}. "
            "Choose one with sheet= (--sheet)."
        )
    if len(scores) > 1:
        notes.append(f"The data are from sheet {best[0]!r}. Choose another with sheet= (--sheet).")
    return best[0]


def _fill_gaps(
    frame: pd.DataFrame, positions: dict[str, int], full: Any, values: Any, notes: list[str]
) -> pd.DataFrame:
    """Give a merged cell's value to each of its rows, and refuse formulas that were never calculated."""
    frame = frame.copy()
    for name, position in positions.items():
        k = position + 1
        (cells,) = full.iter_cols(min_col=k, max_col=k, max_row=frame.index[-1], values_only=True)
        formulas = pd.Series(cells, range(1, len(cells) + 1), dtype=object)[frame.index[frame[name].isna()]]
        rows = formulas.dropna().index
        # A formula whose result is the empty string is stored as text; one without a result is not.
        if len(rows) and values.cell(rows[0], k).data_type == "n":
            raise DataError(
                f"Column {name!r} holds the formula {formulas[rows[0]]!r} in row {rows[0]}, with no result. "
                "Open the workbook in a spreadsheet program and save it again."
            )
        merged = [
            span
            for span in full.merged_cells.ranges
            if span.min_col == span.max_col == k and span.min_row in frame.index
        ]
        for span in merged:
            frame.loc[span.min_row : span.max_row, name] = frame.loc[span.min_row, name]
        if merged:
            notes.append(f"In {name!r}, the value of a merged cell was given to each of its rows.")
    return frame
