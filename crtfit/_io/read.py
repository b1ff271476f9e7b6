"""The one reader of data files."""

import os
from collections.abc import Iterable
from pathlib import PurePath

import pandas as pd

from crtfit._errors import DataError, OptionError, check_choice
from crtfit._io.binary import READERS, read_parquet, read_statistical
from crtfit._io.delimited import read_delimited
from crtfit._io.excel import read_excel
from crtfit._io.table import Request, Table
from crtfit._io.text import read_bytes
from crtfit._io.values import interpret

_SIGNATURES = {
    b"PK\x03\x04": "xlsx",
    b"PAR1\x15": "Parquet",
    b"<stata_dta>": "Stata",
    b"$FL2": "SPSS",
    b"$FL3": "SPSS",
    b"HEADER RECORD*******LIB": "SAS transport",
    bytes(12) + b"\xc2\xea\x81\x60": "SAS",
}
_SUFFIXES = {
    ".xlsx": "xlsx",
    ".xlsm": "xlsx",
    ".parquet": "Parquet",
    ".dta": "Stata",
    ".sav": "SPSS",
    ".zsav": "SPSS",
    ".por": "SPSS portable",
    ".sas7bdat": "SAS",
    ".xpt": "SAS transport",
}
_UNREAD = {
    (b"\xd0\xcf\x11\xe0",): "an xls or password-protected workbook. Save it as xlsx or CSV, with no password",
    (b"\x1f\x8b", b"BZh9", b"\xfd7zXZ"): "compressed, or an R data file. Unpack it, or save it as CSV",
    (b"%PDF",): "a PDF document. Save the table as CSV or xlsx",
}
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "space": " "}


def read(
    path: str | os.PathLike[str],
    *,
    columns: Iterable[str] | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, xlsx, Parquet, Stata, SAS or SPSS file.

    Whatever was interpreted is told in `frame.attrs["crtfit_notes"]`. An ambiguous file raises `DataError`.

    Args:
        path: The file. Its first bytes tell the format; failing that, its suffix.
        columns: The only columns to interpret and return. Headers match ignoring case and stray spaces.
        sheet: A workbook's sheet, by name or by position from 1.
        encoding: The code page, such as `"cp1251"`, of a file that is not Unicode.
        separator: The character between the fields of a text file, or `"tab"`.
        decimal: `"."` or `","`, for numbers written as text.
        dayfirst: Whether 01/02/2024 is in February.
    """
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"read takes the path of a file, not a {type(path).__name__}.")
    if separator is not None:
        separator = _SEPARATOR_NAMES.get(str(separator).lower(), str(separator))
        if len(separator) != 1 or separator in '"\r\n\0' or not separator.isascii():
            raise OptionError(f"separator must be one ASCII character or 'tab', not {separator!r}.")
    if not isinstance(encoding, str | None):
        raise OptionError(f"encoding must be the name of a code page, such as 'cp1251', not {encoding!r}.")
    if dayfirst not in (None, True, False):
        raise OptionError(f"dayfirst must be True or False, not {dayfirst!r}.")
    decimal = None if decimal is None else check_choice("decimal", decimal, ".,")
    wanted = None if columns is None else _names(columns)
    request = Request(os.fspath(path), wanted, sheet, encoding, separator, decimal, dayfirst)
    table = _load(request)
    if table.frame.empty:
        raise DataError(f"{request.name!r} has a header but no data rows.")
    notes = list(table.notes)
    frame = pd.DataFrame({name: interpret(name, table, request, notes) for name in table.frame.columns})
    if notes:
        frame.attrs["crtfit_notes"] = tuple(dict.fromkeys(notes))
    return frame


def _names(columns: object) -> tuple[str, ...]:
    columns = [columns] if isinstance(columns, str) else columns
    if not isinstance(columns, Iterable) or not (names := tuple(map(str, columns))):
        raise OptionError("columns must name at least one column, or be None for all of them.")
    return names


def _load(request: Request) -> Table:
    data = read_bytes(request.name)
    for signatures, what in _UNREAD.items():
        if data.startswith(signatures):
            raise DataError(f"{request.name!r} is {what}.")
    kind = next((kind for signature, kind in _SIGNATURES.items() if data.startswith(signature)), None)
    kind = kind or _SUFFIXES.get(PurePath(request.name).suffix.lower(), "text")
    if data.startswith(b"PK\x03\x04") and b"xl/" not in data:
        raise DataError(
            f"{request.name!r} is a zip or OpenDocument file. Unpack it, or save it as xlsx or CSV."
        )
    applies = {"sheet": ["xlsx"], "separator": ["text"], "encoding": ["text", *READERS]}
    for option, kinds in applies.items():
        if getattr(request, option) is not None and kind not in kinds:
            raise OptionError(f"{option}= (--{option}) does not apply to the {kind} file {request.name!r}.")
    if kind in READERS:
        return read_statistical(kind, request)
    return {"text": read_delimited, "xlsx": read_excel, "Parquet": read_parquet}[kind](data, request)
