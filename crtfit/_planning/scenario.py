"""`Scenario`: a design, the analysis that is intended, and what is taken to be true."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from crtfit._analysis import find_structure
from crtfit._errors import OptionError, unknown
from crtfit._families import Family, get_family
from crtfit._formula.parse import parse
from crtfit._formula.spec import ModelSpec
from crtfit._planning import natural, validity, words
from crtfit._planning.cells import Cells
from crtfit._planning.covariance import Covariance, JointCovariance, read_covariance
from crtfit._planning.design import Design
from crtfit._planning.inputs import arguments, as_plain, check_keys, table
from crtfit._planning.means import Means, build_means
from crtfit._structures.model import CovarianceModel
from crtfit._types import Array

if TYPE_CHECKING:
    from crtfit._results.fit import Fit

#: Inputs that state one thing in different ways, so that a change to one displaces the others.
_RIVALS = (natural.EFFECTS, natural.BASELINES, ("components", "correlations"))
_RIVAL_CORRELATIONS = (("icc", "within_period"), ("cac", "between_period", "decay"))


@attrs.frozen(eq=False, slots=False, repr=False, init=False)
class Scenario:
    """A planned trial, for `power`, `sample_size` and `simulate`.

    Args:
        formula: The analysis, as `crtfit.fit` takes it. Periods are numbered from 1.
        design: A `Design`, or the plain values that `Design.from_dict` takes.
        effect: On the link scale; a list has one for each outcome, or for each exposure time.
            `odds_ratio`, `risk_ratio`, `risk_difference` or `rate_ratio` may stand in its place.
        baseline: The control condition on the link scale, one number or one for each period.
            `prevalence` or `rate` (events per person in a period) may stand in its place.
        components: The variances of a mixed model, with `residual` if Gaussian.
        correlations: Those of a marginal model, with `sd` if Gaussian. `icc` and `cac` are understood.
        dispersion: What multiplies a marginal binomial or Poisson variance.
        window: The first and last exposure time to average over; by default all.
        covariates: For each further column of the mean model, its `effect`, its `mean` and `sd` or its
            `prevalence`, and its `level`, "person" or "cluster".
    """

    spec: ModelSpec
    design: Design
    family: Family
    covariance: Covariance | JointCovariance
    means: Means
    #: (J, K), the control condition's linear predictor.
    baseline: Array
    #: (E, K), on the link scale; E is 1, or the number of exposure times.
    effects: Array
    covariates: tuple[natural.Covariate, ...]
    _inputs: dict[str, Any]

    def __init__(
        self,
        formula: str,
        design: Design | Mapping[str, Any],
        effect: Any = None,
        family: str = "gaussian",
        link: str | None = None,
        baseline: Any = None,
        components: Mapping[str, Any] | None = None,
        correlations: Mapping[str, Any] | None = None,
        *,
        sd: Any = None,
        dispersion: float | None = None,
        prevalence: Any = None,
        rate: Any = None,
        odds_ratio: Any = None,
        risk_ratio: Any = None,
        risk_difference: Any = None,
        rate_ratio: Any = None,
        window: Any = None,
        covariates: Mapping[str, Any] | None = None,
    ) -> None:
        given = as_plain({name: value for name, value in locals().items() if name not in ("self", "design")})
        if not isinstance(design, Design | Mapping):
            raise OptionError(f"design must be a crtfit.Design, not a {type(design).__name__}.")
        design = design if isinstance(design, Design) else Design.from_dict(design)
        spec, chosen, periods = parse(formula), get_family(family, link), design.n_periods
        _check_nesting(spec, design)
        k, model = len(spec.outcomes), CovarianceModel.of(spec, find_structure(spec), periods)
        further = natural.read_covariates(given.get("covariates", {}), k)
        means = build_means(spec, design.treatment[design.kinds.sequences], [x.name for x in further], given)
        if k > 1 and means.times:
            raise OptionError("With several outcomes the effect cannot vary with exposure time.")
        control = natural.read_baseline(chosen, periods, k, given)
        count, noun = (k, "outcome") if k > 1 else (len(means.weights), "exposure time")
        effects = natural.read_effect(chosen, control, count, noun, given).reshape(-1, k)
        covariance = read_covariance(model, chosen, periods, k, given)
        self.__attrs_init__(spec, design, chosen, covariance, means, control, effects, further, given)
        self._check()

    def _check(self) -> None:
        observed = ~np.isnan(self.design.treatment[self.design.kinds.sequences])
        if not self.means.spans(self.eta(0.0), observed):
            raise OptionError(
                "The mean model cannot follow this baseline over the periods, so its estimate would be biased. "
                "Put the period in the formula as a factor, or give a baseline of the form that it states."
            )
        with np.errstate(over="ignore"):
            control, mean = (self.family.link.inverse(self.eta(scale)[..., 0]) for scale in (0.0, 1.0))
        natural.check_means(self.family, control[observed], "the baseline")
        natural.check_means(self.family, mean[observed], "the baseline and the effect")
        if isinstance(self.covariance, Covariance):
            validity.check_matrix(self.design, self.covariance)
            validity.check_attainable(self.family, self.covariance, np.where(observed, mean, np.nan))

    @classmethod
    def from_fit(
        cls, fit: "Fit", design: Design | None = None, *, treated: Any = None, **changes: Any
    ) -> "Scenario":
        """The next trial, with a pilot's baseline and covariance; its design and effect too, unless given.

        `treated` is the treated condition's label, as in `Design.from_data`.
        """
        from crtfit._planning.pilot import inputs_of_fit

        return cls(**_changed(inputs_of_fit(fit, design, treated, changes), changes))

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "Scenario":
        """The scenario that plain values state. Its formula may not run Python."""
        given = table("the scenario", values)
        check_keys("scenario", given, arguments(cls))
        parse(given["formula"]).refuse_python()
        return cls(**given)

    def to_dict(self) -> dict[str, Any]:
        """The inputs as plain values, for `from_dict`."""
        return as_plain(self._inputs) | {"design": self.design.to_dict()}

    def replace(self, **changes: Any) -> "Scenario":
        """The same scenario with other inputs: its own, its design's, or one component or correlation.

        A name may be bare, as `clusters` or `icc`, or dotted, as `design.baseline` or `components.cluster`.
        With another `family` or `link`, whatever was stated on the link scale must be given again.
        """
        inputs = _changed(self._inputs | {"design": self.design}, changes)
        if changes.keys() & {"family", "link"}:
            natural.check_rescaled(self.family, inputs, changes)
        return Scenario(**inputs)

    @property
    def formula(self) -> str:
        return self.spec.formula

    @property
    def effect(self) -> Any:
        """The true value of what is tested, on the link scale: a number, or an array for several outcomes."""
        values = self.means.weights @ self.effects
        return values if len(values) > 1 else float(values[0])

    def eta(self, scale: float = 1.0) -> Array:
        """The linear predictor (S, J, K) of each distinct sequence, under `scale` times the effect."""
        return self.baseline + scale * self.means.doses @ self.effects

    @cached_property
    def cells(self) -> Cells:
        """The observed cells, with their sizes and their linear predictors under the effect."""
        design = self.design
        at = cluster, period = np.nonzero(design.size)
        eta = self.eta()[design.kinds.sequence_of[cluster], period]
        return Cells(cluster, period, design.treatment[at], design.size[at], eta)

    def __repr__(self) -> str:
        return repr(words.scenario_summary(self))

    def _repr_html_(self) -> str:
        return words.scenario_summary(self)._repr_html_()


def check_scenario(scenario: object) -> Scenario:
    if not isinstance(scenario, Scenario):
        raise OptionError(f"This needs a crtfit.Scenario, not a {type(scenario).__name__}.")
    return scenario


def _check_nesting(spec: ModelSpec, design: Design) -> None:
    if spec.nested and not (design.cohort or design.subclusters):
        raise OptionError("nested() needs a design with cohort=True or with subclusters=.")
    if not spec.nested and (design.cohort or design.subclusters):
        has, unit = ("is a cohort", "person") if design.cohort else ("has sub-clusters", "subcluster")
        raise OptionError(f"The design {has}, and the formula does not say so. Add + nested({unit}).")


def _changed(inputs: dict[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    own = arguments(Scenario)
    inputs = _displace(inputs, {name: value for name, value in changes.items() if name in own}, _RIVALS)
    if "components" in changes:
        inputs = {
            name: x for name, x in inputs.items() if name in changes or name not in ("sd", "dispersion")
        }
    if not (rest := {name: value for name, value in changes.items() if name not in own}):
        return inputs
    design = inputs["design"] if isinstance(inputs["design"], Design) else Design.from_dict(inputs["design"])
    homes = dict.fromkeys(design.input_names, "design")
    if "correlations" in inputs:
        homes |= {name: "correlations" for group in _RIVAL_CORRELATIONS for name in group}
    homes |= {name: way for way in _RIVALS[-1] for name in table(way, inputs.get(way, {}))}
    parts: dict[str, dict[str, Any]] = {}
    for key, value in rest.items():
        home, _, name = key.partition(".") if "." in key else (homes.get(key, ""), "", key)
        if home not in ("design", *_RIVALS[-1]) or home not in inputs:
            raise OptionError(unknown("input", key, dict.fromkeys([*homes, *own])))
        if name in parts.setdefault(home, {}):
            raise OptionError(f"{name} and {home}.{name} are the same input. Give only one of them.")
        parts[home][name] = value
    inputs["design"] = design.replace(**parts.pop("design")) if "design" in parts else design
    for way, part in parts.items():
        inputs[way] = _displace(inputs[way], part, _RIVAL_CORRELATIONS if way == "correlations" else ())
    return inputs


def _displace(
    old: Mapping[str, Any], new: dict[str, Any], rivals: tuple[tuple[str, ...], ...]
) -> dict[str, Any]:
    gone = {name for group in rivals if new.keys() & set(group) for name in group}
    return {name: value for name, value in old.items() if name not in gone} | new
