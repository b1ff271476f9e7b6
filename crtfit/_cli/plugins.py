"""List the installed estimators, variances, df rules, structures and generators."""

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """This command takes none."""


def run(arguments: argparse.Namespace) -> None:
    import pandas as pd

    from crtfit._registry import registry
    from crtfit._results.summary import Summary

    tables = []
    for catalogue in registry().catalogues:
        rows = [
            (" = ".join([item.name, *getattr(item, "aliases", ())]), item.description, plugin)
            for plugin, item in catalogue.entries()
        ]
        if rows:
            table = pd.DataFrame(rows, columns=["name", "description", "plugin"])
            tables.append((f"{catalogue.kind.capitalize()}s", table))
    print(Summary("Installed plugins", [], tables, registry().problems()))
