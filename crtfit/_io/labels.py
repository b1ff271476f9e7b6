"""Read labels, merging the spellings of one label."""

import re
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from crtfit._errors import listing
from crtfit._io.cells import Cells
from crtfit._io.spelling import fold

_FULL_STOP = re.compile(r"(?<=[^\W\d])\.$")
#: `2016Q1`, `2016Jan` and `Y1Q2` mix digits and letters as random ids do, but their case means nothing.
_PERIOD = re.compile(r"([fc]y)?(19|20)\d\d.?([qhmwst]\d\d?|[a-z]{3,9})|[qh]\d.?[fc]?y\d+|y\d+.?[qhmwt]\d+")


def as_labels(cells: Cells, notes: list[str]) -> "pd.Series[Any]":
    """The column as text, or as booleans if it holds only true and false."""
    keys = [_FULL_STOP.sub("", fold(text)) for text in cells.texts]
    if set(keys) <= {"true", "false"}:
        values = np.array(keys) == "true"
        return cells.spread(pd.array(values, dtype="boolean") if (cells.codes < 0).any() else values)
    labels = np.array(cells.texts, dtype=object)
    if len(set(keys)) == len(keys):
        return cells.spread(labels)
    groups = defaultdict(list)
    for k in np.argsort(-cells.counts(), kind="stable"):
        groups[keys[k]].append(k)
    merged, apart = [], []
    periods = all(map(_PERIOD.fullmatch, groups))
    for key, (usual, *others) in groups.items():
        spellings = [cells.texts[k] for k in others]
        if others and not periods and _are_codes(key, [cells.texts[usual], *spellings], len(groups)):
            apart.append("/".join(map(repr, [cells.texts[usual], *spellings])))
        elif others:
            labels[others] = labels[usual]
            merged.append(f"{listing(map(repr, spellings))} as {labels[usual]!r}")
    if merged:
        notes.append(f"In {cells.name!r}, spellings of one label were merged: {listing(merged)}.")
    if apart:
        notes.append(f"In {cells.name!r}, codes that differ only in case were kept apart: {listing(apart)}.")
    return cells.spread(labels)


def _are_codes(key: str, spellings: list[str], n_labels: int) -> bool:
    """Whether case carries meaning: clusters a–z and A–Z, random ids like `xK3q`, genotypes AA, Aa and aa."""
    if len(key) == 1:
        return n_labels > 6
    if len(key) == 2 and key[0] == key[1]:
        return True
    return n_labels > 6 and all(re.search(r"[a-z][A-Z]|[A-Z]{2}[a-z]|\d[A-Za-z]", x) for x in spellings)
