"""The manual's table and the properties name each other."""

import re
from importlib import import_module
from pathlib import Path

from hypothesis import is_hypothesis_test

from tests.support.shared import ROOT


def test_the_table_lists_every_property_and_nothing_else():
    rows = [line.split("|") for line in (ROOT / "docs/theory.md").read_text("utf-8").splitlines()]
    listed, companions = (
        {x for row in rows if len(row) == 7 for x in re.findall(r"`(\w+)`", row[k])} for k in (4, 5)
    )
    tests = {
        name.removeprefix("test_"): test
        for path in Path(__file__).parent.glob("test_*.py")
        for name, test in vars(import_module(f"tests.theory.{path.stem}")).items()
        if name.startswith("test_")
    }
    assert listed == {name for name, test in tests.items() if is_hypothesis_test(test)}
    assert companions <= tests.keys()
    assert [name for name in listed if not tests[name].__doc__] == []
