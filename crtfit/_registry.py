"""Find plugins through the `crtfit` entry points, and look up what they offer by name."""

from collections.abc import Iterator
from functools import cache
from importlib.metadata import entry_points
from typing import Any, Generic, TypeVar

import attrs
import pluggy

from crtfit import _hooks
from crtfit._contracts import DfRule, Estimator, Variance
from crtfit._errors import OptionError, PluginError, listing, unknown, warn
from crtfit._structures.base import Structure

T = TypeVar("T")


@attrs.define
class Catalogue(Generic[T]):
    """All the objects of one kind. Names ignore case."""

    kind: str
    hook: str
    contract: type
    failures: dict[str, str]
    claims: dict[str, list[tuple[str, Any]]] = attrs.Factory(dict)

    def add(self, plugin: str, item: Any) -> None:
        for name in (item.name, *getattr(item, "aliases", ())):
            self.claims.setdefault(name.casefold(), []).append((plugin, item))

    def __getitem__(self, name: object) -> T:
        claims = self.claims.get(name.casefold()) if isinstance(name, str) else None
        if claims is None:
            names = [x for _, item in self.entries() for x in (item.name, *getattr(item, "aliases", ()))]
            raise OptionError(
                " ".join([unknown(self.kind, name, dict.fromkeys(names)), *self.failures.values()])
            )
        if len(claims) > 1:
            raise PluginError(self._clash(str(name)))
        return claims[0][1]

    def __iter__(self) -> Iterator[T]:
        return (item for _, item in self.entries())

    def entries(self) -> list[tuple[str, Any]]:
        """Each object once, with the name of its plugin."""
        return list({id(claim[1]): claim for claims in self.claims.values() for claim in claims}.values())

    def owner(self, name: str) -> str:
        return self.claims[name.casefold()][0][0]

    def clashes(self) -> list[str]:
        return [self._clash(name) for name, claims in self.claims.items() if len(claims) > 1]

    def _clash(self, name: str) -> str:
        plugins = listing(repr(plugin) for plugin, _ in self.claims[name.casefold()])
        return f"The {self.kind} name {name!r} is claimed by the plugins {plugins}. Rename or remove one."


class Registry:
    """A plugin that cannot be loaded is recorded in `failures`, and the rest stay usable."""

    def __init__(self) -> None:
        self.failures: dict[str, str] = {}
        self.estimators = Catalogue[Estimator]("estimator", "crtfit_estimators", Estimator, self.failures)
        self.variances = Catalogue[Variance]("variance", "crtfit_variances", Variance, self.failures)
        self.df_rules = Catalogue[DfRule]("df rule", "crtfit_df_rules", DfRule, self.failures)
        self.structures = Catalogue[Structure]("structure", "crtfit_structures", Structure, self.failures)
        self.catalogues: list[Catalogue[Any]] = [
            self.estimators,
            self.variances,
            self.df_rules,
            self.structures,
        ]

    def load_entry_points(self) -> None:
        for point in sorted(entry_points(group="crtfit"), key=lambda point: point.value):
            try:
                self.add(point.value, point.load())
            except PluginError as error:
                self.failures[point.value] = str(error)
            except (Exception, SystemExit) as error:
                self.failures[point.value] = f"The plugin {point.value!r} failed to load: {error!r}."

    def add(self, name: str, plugin: object) -> None:
        """Take in all that a plugin offers, or nothing."""
        version = getattr(plugin, "crtfit_contract", None)
        if version != _hooks.CONTRACT:
            raise PluginError(
                f"The plugin {name!r} declares crtfit_contract = {version!r}; "
                f"this release supports crtfit_contract = {_hooks.CONTRACT}."
            )
        # One manager a plugin, so that a fault is laid at the right door and leaves no trace.
        manager = pluggy.PluginManager("crtfit")
        manager.add_hookspecs(_hooks)
        try:
            manager.register(plugin, name)
            manager.check_pending()
            offers = [
                (x, item)
                for x in self.catalogues
                for items in getattr(manager.hook, x.hook)()
                for item in items
            ]
        except Exception as error:
            raise PluginError(f"The plugin {name!r} failed to register: {error!r}.") from error
        for catalogue, item in offers:
            if not isinstance(item, catalogue.contract) or not isinstance(getattr(item, "name", None), str):
                raise PluginError(
                    f"The plugin {name!r} must return named {catalogue.contract.__name__} objects "
                    f"from {catalogue.hook}, not {type(item).__name__}."
                )
        for catalogue, item in offers:
            catalogue.add(name, item)

    def problems(self) -> list[str]:
        return [*self.failures.values(), *(clash for x in self.catalogues for clash in x.clashes())]


@cache
def _installed() -> Registry:
    found = Registry()
    found.load_entry_points()
    for problem in found.problems():
        warn(problem)
    return found


def registry() -> Registry:
    """The installed plugins, loaded on first use."""
    return _installed()
