"""Digests of all that decides a study's numbers, so that a checkpoint serves only the study that wrote it."""

import hashlib
import sys
from collections.abc import Mapping
from contextlib import suppress
from datetime import date, timedelta
from functools import cached_property, partial
from logging import Logger
from numbers import Number
from pathlib import PurePath
from types import CodeType, FunctionType, MemberDescriptorType, MethodType, ModuleType
from typing import Any

import attrs
import numpy as np
import pandas as pd
import scipy

import crtfit
from crtfit._simulation.cases import Case

#: What a class's attribute can be, if it is code or a setting. The rest is Python's own bookkeeping.
_MEMBERS = (
    *(FunctionType, staticmethod, classmethod, property, cached_property, partial),
    *(str, Number, tuple, list, dict, set, frozenset, np.ndarray, pd.DataFrame, pd.Series),
)
_SPECIAL = ("__init__", "__post_init__", "__attrs_post_init__", "__call__")


def versions() -> dict[str, str]:
    modules = {"crtfit": crtfit, "numpy": np, "scipy": scipy, "pandas": pd}
    return {name: module.__version__ for name, module in modules.items()}


def fingerprint(cases: list[Case], settings: Mapping[str, Any]) -> dict[str, str]:
    """A digest of each part, so that a refusal can say which has changed."""
    methods = [
        [
            attrs.evolve(method, analysis=attrs.evolve(method.analysis, spec=method.analysis.spec.formula))  # type: ignore[arg-type]
            for method in case.methods
        ]
        for case in cases
    ]
    parts = {
        "scenarios": [
            (x.label, x.scenario.to_dict(), x.scenario.covariates, x.scenario._covariance.model.structure)
            for x in cases
        ],
        "generators": [case.generator for case in cases],
        "analyses": methods,
        "software versions": versions(),
        **settings,
    }
    return {name: hashlib.sha256(_describe(part, {}).encode()).hexdigest() for name, part in parts.items()}


def _describe(value: Any, seen: dict[int, tuple[Any, str]]) -> str:
    """Text that changes with a value or with a function's code, and is the same in every process."""
    if value is None or isinstance(value, str | bytes | Number | date | timedelta | range | np.generic):
        return repr(value)
    if id(value) not in seen:
        # Holding the value keeps its id from being used again; the blank ends a cycle.
        seen[id(value)] = value, ""
        parts = [_describe(part, seen) for part in _parts(value)]
        text = repr(sorted(parts) if isinstance(value, set | frozenset | Mapping) else parts)
        seen[id(value)] = value, hashlib.sha256(text.encode()).hexdigest()
    return seen[id(value)][1]


def _parts(value: Any) -> list[Any]:
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, list | tuple | set | frozenset):
        return list(value)
    if isinstance(value, np.ndarray):
        return [value.shape, str(value.dtype), value.tolist() if value.dtype.hasobject else value.tobytes()]
    if isinstance(value, pd.DataFrame | pd.Series):
        return [value.to_csv()]
    if isinstance(value, PurePath | Logger):
        return [str(value)]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, staticmethod | classmethod):
        return [value.__func__]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, cached_property):
        return [value.func]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, ModuleType):
        return [value.__name__, str(getattr(value, "__version__", ""))]
    if isinstance(value, FunctionType | type):
        return [value.__qualname__, *_definition(value)]
    if attrs.has(type(value)):
        return [type(value), *(getattr(value, field.name) for field in attrs.fields(type(value)))]
    slots = {
        name: getattr(value, name, None)
        for owner in type(value).__mro__
        if not _library(owner.__module__)
        for name, x in vars(owner).items()
        if isinstance(x, MemberDescriptorType)
    }
    return [type(value), getattr(value, "__name__", None), dict(getattr(value, "__dict__", {})) | slots]


def _library(module: str | None) -> str | None:
    """The version of the library that a module belongs to; None for a user's own code."""
    package = (module or "").partition(".")[0]
    version = getattr(sys.modules.get(package), "__version__", None) if package != "__main__" else None
    return str(version) if version or package in sys.stdlib_module_names else None


def _definition(value: FunctionType | type) -> list[Any]:
    """A library is known by its version, and a user's own code by what it does and the globals that it reads."""
    cells = []
    for cell in getattr(value, "__closure__", None) or ():
        # A variable that was never assigned has an empty cell.
        with suppress(ValueError):
            cells.append(cell.cell_contents)
    if version := _library(value.__module__):
        return [value.__module__, version, cells]
    if isinstance(value, type):
        own = {k: x for k, x in vars(value).items() if k in _SPECIAL or not k.startswith("__")}
        return [value.__bases__, {k: x for k, x in own.items() if isinstance(x, _MEMBERS)}]
    names = _names(value.__code__)
    read = {name: value.__globals__[name] for name in sorted(names) if name in value.__globals__}
    reached = _through_modules([*cells, *read.values()], names)
    return [value.__code__, value.__defaults__, value.__kwdefaults__, cells, read, reached]


def _through_modules(values: list[Any], names: set[str]) -> dict[str, Any]:
    """What code with these names can reach in a user's own modules, as in `settings.SD` or `helpers.draw`."""
    found: dict[str, Any] = {}
    while values:
        if isinstance(module := values.pop(), ModuleType) and not _library(module.__name__):
            for name in sorted(names & vars(module).keys()):
                if (key := f"{module.__name__}.{name}") not in found:
                    found[key] = vars(module)[name]
                    values.append(found[key])
    return found


def _names(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(_names(x) for x in code.co_consts if isinstance(x, CodeType)))
