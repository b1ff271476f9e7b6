"""Outcome families and their links."""

from collections.abc import Callable

import attrs
import numpy as np
from scipy import special

from crtfit._errors import ModelError, OptionError, check_choice, listing
from crtfit._types import Array, Mask


@attrs.frozen
class Link:
    """η = `apply(μ)`, μ = `inverse(η)` and dμ/dη = `slope(η)`."""

    name: str
    apply: Callable[[Array], Array] = attrs.field(repr=False, eq=False)
    inverse: Callable[[Array], Array] = attrs.field(repr=False, eq=False)
    slope: Callable[[Array], Array] = attrs.field(repr=False, eq=False)


def _logit_slope(eta: Array) -> Array:
    return special.expit(eta) * special.expit(-eta)


_LINKS = {
    "identity": Link("identity", np.asarray, np.asarray, np.ones_like),
    "log": Link("log", np.log, np.exp, np.exp),
    "logit": Link("logit", special.logit, special.expit, _logit_slope),
}
#: What a coefficient measures under each link that a family allows, the canonical link first.
_MEASURES = {
    "gaussian": {"identity": "mean difference", "log": "ratio of means"},
    "binomial": {"logit": "odds ratio", "log": "risk ratio", "identity": "risk difference"},
    "poisson": {"log": "rate ratio", "identity": "rate difference"},
}
LINKS_OF = {family: tuple(links) for family, links in _MEASURES.items()}

#: The η at which a mean leaves its range, for the links that let it.
_EDGES = {
    ("binomial", "log"): (-np.inf, 0.0),
    ("binomial", "identity"): (0.0, 1.0),
    ("poisson", "identity"): (0.0, np.inf),
}
#: Beyond this a log or logit link would overflow, so the means stay as they are here.
_FAR = 200.0


@attrs.frozen
class Family:
    """A distribution with its link."""

    name: str
    link: Link

    @property
    def linear(self) -> bool:
        return self.name == "gaussian" and self.link.name == "identity"

    @property
    def measure(self) -> str:
        """What a coefficient measures, once exponentiated under a log or logit link."""
        return _MEASURES[self.name][self.link.name]

    def variance(self, mean: Array) -> Array:
        """The variance function v(μ)."""
        if self.name == "binomial":
            return mean * (1 - mean)
        return mean if self.name == "poisson" else np.ones_like(mean)

    def valid(self, mean: Array) -> Mask:
        """Which means lie strictly within the family's range."""
        lower = -np.inf if self.name == "gaussian" else 0
        return (mean > lower) & (mean < (1 if self.name == "binomial" else np.inf))

    @property
    def edges(self) -> tuple[float, float]:
        """The open interval of η in which the means are valid."""
        return _EDGES.get((self.name, self.link.name), (-np.inf, np.inf))

    def moments(self, eta: Array) -> tuple[Array, Array, Array]:
        """μ, dμ/dη and v(μ) at a valid η. The variance stays positive where μ rounds to 1."""
        if self.link.name != "identity":
            eta = np.minimum(np.maximum(eta, -_FAR), _FAR)
        mean, slope = self.link.inverse(eta), self.link.slope(eta)
        return mean, slope, slope if self.link.name == "logit" else self.variance(mean)

    def edge_error(self) -> ModelError:
        """For equations whose root lies outside the range."""
        if self.name == "poisson":
            what, remedy = "rate falls to 0", "the log link"
        elif self.link.name == "log":
            what, remedy = "risk reaches 1", 'the logit link, or family="poisson" for a risk ratio (Zou 2004)'
        else:
            what, remedy = "risk reaches 0 or 1", 'the logit link, or family="gaussian" for a risk difference'
        return ModelError(
            f"A fitted {what} under the {self.link.name} link, and no solution was found with every mean "
            f"inside its range. Simplify the mean model, or use {remedy}."
        )


def get_family(name: object = "gaussian", link: object = None) -> Family:
    """The family that `family=` and `link=` name."""
    family = check_choice("family", name, _MEASURES)
    chosen = next(iter(_MEASURES[family])) if link is None else check_choice("link", link, _LINKS)
    if chosen not in _MEASURES[family]:
        raise OptionError(
            f"The {family} family takes the {listing(_MEASURES[family], 'or')} link, not {chosen}."
        )
    return Family(family, _LINKS[chosen])
