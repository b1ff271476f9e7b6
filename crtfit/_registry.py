"""The plugins in use: those installed under the `crtfit` entry points, and those added by `register`."""

import uuid
from collections.abc import Mapping
from functools import cache
from typing import Any, NamedTuple

import attrs

from crtfit._catalogue import Registry, names_of, try_structure
from crtfit._errors import OptionError, PluginError, warn
from crtfit._formula.spec import ModelSpec
from crtfit._structures.base import Structure


@cache
def _installed() -> Registry:
    found = Registry()
    found.load_entry_points()
    for problem in found.problems():
        warn(problem)
    return found


class _Entry(NamedTuple):
    label: str
    items: list[Any]
    #: Whether it hides earlier entries' objects of the same kind and name.
    replaces: bool


#: What `register` has added, by a token that stays the same in worker processes.
_registered: dict[str, _Entry] = {}


@cache
def registry() -> Registry:
    """The installed plugins, loaded on first use, and the registered ones."""
    combined, installed = Registry(), _installed()
    combined.failures.update(installed.failures)
    for catalogue in installed.catalogues:
        for plugin, item in catalogue.entries():
            combined.add(plugin, [item])
    for entry in _showing(combined).values():
        combined.add(entry.label, entry.items)
    return combined


def find_structure(spec: ModelSpec) -> Structure:
    """The registered structure that a formula names."""
    find = spec._structure_span.find
    try:
        structure = registry().structures[spec.structure]
    except OptionError as error:
        hint = " For first-order autoregression use decay." if spec.structure.lower() in ("ar", "ar1") else ""
        raise find(spec.structure).error(f"{error}{hint}") from None
    if structure.needs_period and spec.period is None:
        raise find(spec.structure).error(
            f"{structure.name}() needs the period too: {spec.term(structure.name, 'period')}."
        )
    return structure


def _showing(kinds: Registry) -> dict[str, _Entry]:
    """`_registered` without the objects that later ones have replaced."""

    def keys(item: Any) -> set[tuple[str, str]]:
        return {
            (x.kind, name.casefold()) for x in kinds.catalogues if x.takes(item) for name in names_of(item)
        }

    showing: dict[str, _Entry] = {}
    hidden: set[tuple[str, str]] = set()
    for token, entry in reversed(_registered.items()):
        showing[token] = entry._replace(items=[item for item in entry.items if not keys(item) & hidden])
        hidden.update(*(keys(item) for item in entry.items if entry.replaces))
    return dict(reversed(showing.items()))


@attrs.frozen
class Registration:
    """What `register` returns. Call `undo()`, or use it in a `with` statement."""

    _token: str = attrs.field(repr=False)
    names: tuple[str, ...]

    def undo(self) -> None:
        """Take these plugins away. What they replaced comes back."""
        adopt({token: entry for token, entry in _registered.items() if token != self._token})

    def __enter__(self) -> "Registration":
        return self

    def __exit__(self, *exception: object) -> None:
        self.undo()


def register(*plugins: Any, replace: bool = False) -> Registration:
    """Add plugins for the rest of this process, and for the workers of its studies.

    Args:
        *plugins: Each an `Estimator`, `Variance`, `DfRule`, `Structure` or `Generator`; or a module or object
            with hooks and `crtfit_contract`.
        replace: Whether to hide what was registered before under the same names, as when a notebook's cell is
            run again. An installed plugin is never replaced.
    """
    current, items = registry(), []
    for plugin in plugins:
        if any(catalogue.takes(plugin) for catalogue in current.catalogues):
            if isinstance(plugin, Structure):
                try_structure(plugin)
            items.append(plugin)
        elif any(hasattr(plugin, catalogue.hook) for catalogue in current.catalogues):
            items += current.offers(getattr(plugin, "__name__", type(plugin).__name__), plugin)
        else:
            raise PluginError(
                f"Cannot register {plugin!r}. Give an Estimator, Variance, DfRule or Generator, an instance of a "
                "Structure with a name and a description, or a module with crtfit's hooks."
            )
    before, names, token = dict(_registered), tuple(item.name for item in items), uuid.uuid4().hex
    # A script that registers its plugin goes on working once that very object is installed.
    items = [x for x in items if not any(x is old for kind in _installed().catalogues for old in kind)]
    adopt(before | {token: _Entry(f"register({', '.join(names)})", items, replace)})
    if clashes := [problem for problem in registry().problems() if problem not in current.problems()]:
        adopt(before)
        hint = " To register a new version of your own, pass replace=True." * (not replace)
        raise PluginError(" ".join(clashes) + hint)
    return Registration(token, names)


def registered() -> dict[str, Any]:
    """What `register` has added, for a worker process to `adopt`. It needs cloudpickle to travel."""
    return dict(_registered)


def adopt(state: Mapping[str, Any]) -> None:
    """Make this process's registered plugins those of `state`."""
    if list(state) != list(_registered):
        _registered.clear()
        _registered.update(state)
        registry.cache_clear()
