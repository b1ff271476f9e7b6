"""Describe a trial as the data show it: sequences, sizes, missing data and outcomes."""

import argparse

import crtfit
from crtfit._cli import common


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_data(parser)
    parser.add_argument("--family", help="gaussian, binomial or poisson, to check the outcome against")
    common.add_columns(parser)
    common.add_output(parser)


def run(arguments: argparse.Namespace) -> None:
    common.check_report(arguments, arguments.data)
    options = common.given(arguments, ("family", *common.COLUMNS))
    result = crtfit.describe(arguments.formula, common.read_data(arguments), **options)
    common.deliver(result, arguments, arguments.data)
