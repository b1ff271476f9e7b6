"""Fit a trial from a data file and a formula."""

import argparse

import crtfit
from crtfit._cli import common

_PASSED = ("family", "link", "estimator", "variance", "df", "estimand", *common.COLUMNS)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_data(parser)
    parser.add_argument("--family", help="gaussian (default), binomial or poisson")
    parser.add_argument("--link", help="identity, logit or log; default: the canonical one")
    parser.add_argument("--estimator", help="default: lmm if Gaussian, else gee; see `crtfit plugins`")
    parser.add_argument("--variance", help="default: CR3; see `crtfit plugins`")
    parser.add_argument("--df", type=common.value, help="a number or a rule; default: clusters")
    common.add_columns(parser)
    parser.add_argument("--estimand", help="participant or cluster, under ind()")
    parser.add_argument(
        "--fixed", metavar="NAME=VALUE", action="append", help="hold a parameter, as decay=0.8"
    )
    parser.add_argument(
        "--option", metavar="NAME=VALUE", action="append", help="the estimator's, as reml=false"
    )
    common.add_output(parser)


def run(arguments: argparse.Namespace) -> None:
    options = common.pairs("--option", arguments.option)
    for name in options.keys() & {*_PASSED, "fixed", "formula", "data"}:
        raise crtfit.OptionError(f"{name} has an argument of its own, and is not set by --option.")
    options |= common.given(arguments, _PASSED)
    if fixed := common.pairs("--fixed", arguments.fixed):
        options["fixed"] = fixed
    common.check_report(arguments, arguments.data)
    common.deliver(
        crtfit.fit(arguments.formula, common.read_data(arguments), **options), arguments, arguments.data
    )
