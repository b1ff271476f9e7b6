"""Read Parquet, Stata, SAS and SPSS files, whose columns come with types."""

import io
import os
from typing import Any

import numpy as np
import pandas as pd

from crtfit._data.columns import FALSE_TEXT, TRUE_TEXT
from crtfit._errors import listing
from crtfit._extras import require
from crtfit._io.headers import select
from crtfit._io.spelling import MISSING, tidy
from crtfit._io.table import Request, Table, parsing

#: The function of pyreadstat for each format.
READERS = {
    "Stata": "read_dta",
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
    "SPSS": "read_sav",
    "SPSS portable": "read_por",
}


def read_parquet(data: bytes, request: Request) -> Table:
    parquet = require("pyarrow.parquet", "parquet", "Reading a Parquet file")
    notes: list[str] = []
    with parsing(request.name, "Parquet", notes):
        file = parquet.ParquetFile(io.BytesIO(data))
        headers = [name for name in file.schema_arrow.names if not name.startswith("__index_level_")]
        chosen, named = select(headers, request.columns)
        stored = file.read(list({headers[k] for k in chosen.values()}))
        # Integers with gaps would become floats, which round long ids.
        whole = stored.to_pandas(ignore_metadata=True, integer_object_nulls=True)
    return _table({name: whole[headers[k]] for name, k in chosen.items()}, notes + named)


def read_statistical(kind: str, request: Request) -> Table:
    reader = getattr(require("pyreadstat", "stats", f"Reading a file from {kind.split()[0]}"), READERS[kind])
    path = os.path.expanduser(request.name)
    options = {"encoding": request.encoding} if request.encoding else {}
    notes: list[str] = []
    with parsing(request.name, kind, notes):
        # The codes that SPSS declares missing are listed only on request.
        extra = {"user_missing": True} if kind == "SPSS" else {}
        _, meta = reader(path, metadataonly=True, **options, **extra)
        headers = meta.column_names
        chosen, named = select(headers, request.columns)
        whole, _ = reader(path, usecols=[headers[k] for k in chosen.values()], **options)
    columns = {}
    for name, k in chosen.items():
        column = whole[headers[k]]
        if ranges := meta.missing_ranges.get(headers[k]):
            codes = (_code(x["lo"]) + (f" to {_code(x['hi'])}" if x["hi"] != x["lo"] else "") for x in ranges)
            notes.append(f"In {name!r}, the file declares {listing(codes)} missing.")
        labels = meta.variable_value_labels.get(headers[k])
        if labels and pd.api.types.infer_dtype(column) in ("integer", "floating", "mixed-integer-float"):
            column = _apply_labels(name, pd.to_numeric(column), labels, notes)
        columns[name] = column
    return _table(columns, named + notes)


def _apply_labels(
    name: str, column: "pd.Series[Any]", labels: dict[Any, str], notes: list[str]
) -> "pd.Series[Any]":
    """Use value labels only where they change neither which value is 1 nor the order of the values."""
    codes = np.sort(column.dropna().unique()).tolist()
    used = {code: tidy(labels[code]) for code in codes if labels.get(code, "").strip()}
    if absent := {code: x for code, x in used.items() if MISSING.fullmatch(x) or x.lower() == "missing"}:
        notes.append(f"In {name!r}, {_key(absent)} meant missing.")
        column = column.mask(column.isin(list(absent)))
        codes = [code for code in codes if code not in absent]
        used = {code: label for code, label in used.items() if code not in absent}
    if not used:
        return column
    if codes == [0, 1] or len(used) < len(codes):
        notes.append(f"{name!r} keeps its numeric codes, of which the file labels {_key(used)}.")
        return column
    if all(label.lower() in TRUE_TEXT + FALSE_TEXT for label in used.values()):
        notes.append(f"In {name!r} ({_key(used)}), yes or true was read as 1, and no or false as 0.")
        return column.map({code: int(label.lower() in TRUE_TEXT) for code, label in used.items()})
    notes.append(f"{name!r} was read as its labels, in the order of their codes: {_key(used)}.")
    names = list(used.values())
    if len(set(names)) < len(names):
        names = [f"{label} ({_code(code)})" for code, label in used.items()]
    position = pd.Index(codes).get_indexer(pd.Index(column))
    return pd.Series(pd.Categorical.from_codes(position, pd.Index(names), ordered=True))


def _code(code: object) -> str:
    return f"{code:.15g}" if isinstance(code, float) else repr(code)


def _key(labels: dict[Any, str]) -> str:
    return listing(f"{_code(code)} = {label!r}" for code, label in labels.items())


def _table(columns: dict[str, "pd.Series[Any]"], notes: list[str]) -> Table:
    frame = pd.DataFrame(columns)
    frame.index = pd.RangeIndex(1, len(frame) + 1)
    return Table(frame, tuple(notes))
