"""The pluggy hooks. They only register things; the objects that they return do the work."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import pluggy

if TYPE_CHECKING:
    from crtfit._contracts import DfRule, Estimator, Generator, Variance
    from crtfit._structures.base import Structure

#: The version of the plugin contract. A plugin states its own as the attribute `crtfit_contract`.
CONTRACT = 1

hookimpl = pluggy.HookimplMarker("crtfit")
_hookspec = pluggy.HookspecMarker("crtfit")


@_hookspec
def crtfit_estimators() -> Iterable["Estimator"]:
    """The estimators that a plugin offers."""
    return ()


@_hookspec
def crtfit_variances() -> Iterable["Variance"]:
    """The covariances of β that a plugin offers."""
    return ()


@_hookspec
def crtfit_df_rules() -> Iterable["DfRule"]:
    """The rules for degrees of freedom that a plugin offers."""
    return ()


@_hookspec
def crtfit_structures() -> Iterable["Structure"]:
    """The correlation structures that a plugin offers."""
    return ()


@_hookspec
def crtfit_generators() -> Iterable["Generator"]:
    """The ways of simulating a trial that a plugin offers."""
    return ()
