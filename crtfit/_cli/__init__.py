"""The command line. Each command's module imports the numerical code only when it runs."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence

import crtfit
from crtfit._cli import describe, fit, plugins, power, run

_COMMANDS = {"describe": describe, "fit": fit, "power": power, "run": run, "plugins": plugins}


def parser() -> argparse.ArgumentParser:
    root = argparse.ArgumentParser("crtfit", description="Plan and analyse cluster randomized trials.")
    root.add_argument("--version", action="version", version=f"crtfit {crtfit.__version__}")
    commands = root.add_subparsers(required=True, metavar="COMMAND")
    for name, module in _COMMANDS.items():
        command = commands.add_parser(
            name, help=module.__doc__, description=module.__doc__, allow_abbrev=False
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return root


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. A user's mistake prints its message alone and gives status 2."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    arguments = parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", crtfit.CrtfitWarning)
            warnings.showwarning = lambda message, *_, **__: print(f"Warning: {message}", file=sys.stderr)
            arguments.run(arguments)
            sys.stdout.flush()
    except crtfit.CrtfitError as error:
        print(error, file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        # The reader has gone, as `head` does; Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return 0
