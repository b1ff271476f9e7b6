"""What plugins offer, checked against the contract and looked up by name."""

from collections.abc import Iterator
from importlib.metadata import entry_points
from typing import Any, Generic, TypeVar

import attrs
import numpy as np
import pluggy

from crtfit import _hooks
from crtfit._contracts import DfRule, Estimator, Generator, Variance
from crtfit._errors import CrtfitError, OptionError, PluginError, listing, unknown
from crtfit._structures.base import Structure

T = TypeVar("T")


def names_of(item: Any) -> tuple[str, ...]:
    return item.name, *getattr(item, "aliases", ())


def try_structure(structure: Structure) -> None:
    """A structure is called deep inside other plugins, where its faults would be taken for theirs."""
    periods = 4 if structure.needs_period else 1
    try:
        theta = np.array([[p.start for p in structure.parameters(periods)]] * 2, dtype=float)
        shapes = [np.shape(structure.matrix(x, periods)) for x in (theta[0], theta)]
    except CrtfitError:
        # It may decline this number of periods.
        return
    except Exception as error:
        raise PluginError(
            f"The structure {structure.name!r} failed on its starting values, alone or stacked: {error!r}."
        ) from error
    if shapes != (wanted := [(periods, periods), (2, periods, periods)]):
        raise PluginError(
            f"The structure {structure.name!r} returned matrices of shapes {listing(shapes)} for one θ and a stack "
            f"of two, not {listing(wanted)}. Index θ as theta[..., k]."
        )


@attrs.define
class Catalogue(Generic[T]):
    """All the objects of one kind. Names ignore case."""

    kind: str
    hook: str
    contract: type
    failures: dict[str, str]
    claims: dict[str, list[tuple[str, Any]]] = attrs.Factory(dict)

    def takes(self, item: object) -> bool:
        described = isinstance(getattr(item, "name", None), str) and hasattr(item, "description")
        return isinstance(item, self.contract) and described

    def add(self, plugin: str, item: Any) -> None:
        for name in names_of(item):
            self.claims.setdefault(name.casefold(), []).append((plugin, item))

    def __getitem__(self, name: object) -> T:
        claims = self.claims.get(name.casefold()) if isinstance(name, str) else None
        if claims is None:
            names = [x for _, item in self.entries() for x in names_of(item)]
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
        self.generators = Catalogue[Generator]("generator", "crtfit_generators", Generator, self.failures)
        self.catalogues: list[Catalogue[Any]] = [
            self.estimators,
            self.variances,
            self.df_rules,
            self.structures,
            self.generators,
        ]

    def load_entry_points(self) -> None:
        for point in sorted(entry_points(group="crtfit"), key=lambda point: point.value):
            try:
                self.add(point.value, self.offers(point.value, point.load()))
            except PluginError as error:
                self.failures[point.value] = str(error)
            except (Exception, SystemExit) as error:
                self.failures[point.value] = f"The plugin {point.value!r} failed to load: {error!r}."

    def offers(self, name: str, plugin: object) -> list[Any]:
        """The objects that a plugin's hooks return, checked against the contract."""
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
        if not any(getattr(manager.hook, x.hook).get_hookimpls() for x in self.catalogues):
            raise PluginError(
                f"The plugin {name!r} has no hook. Define {listing((x.hook for x in self.catalogues), 'or')}, "
                "and mark it with @crtfit.plugin.hookimpl."
            )
        for catalogue, item in offers:
            if isinstance(item, Structure) and catalogue.takes(item):
                try_structure(item)
            if not catalogue.takes(item):
                raise PluginError(
                    f"The plugin {name!r} must return named {catalogue.contract.__name__} objects "
                    f"from {catalogue.hook}, not {type(item).__name__}."
                )
        return [item for _, item in offers]

    def add(self, plugin: str, items: list[Any]) -> None:
        for item in items:
            next(catalogue for catalogue in self.catalogues if catalogue.takes(item)).add(plugin, item)

    def problems(self) -> list[str]:
        return [*self.failures.values(), *(clash for x in self.catalogues for clash in x.clashes())]
