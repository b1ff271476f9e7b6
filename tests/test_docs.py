"""Every example in the README and the manual runs as written, in an empty folder."""

import re
import shlex
import warnings

import pytest

import crtfit
from crtfit._cli import main
from tests.support.shared import ROOT

BLOCK = re.compile(r"^```(python|console)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    if BLOCK.search(page.read_text("utf-8"))
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    namespace = {"__name__": "__main__"}
    with warnings.catch_warnings():
        warnings.simplefilter("always", crtfit.CrtfitWarning)
        warnings.showwarning = lambda message, *_, **__: print(message)
        for kind, code in BLOCK.findall(page.read_text("utf-8")):
            if kind == "python":
                exec(compile(code, str(page), "exec"), namespace)
            for command in re.findall(r"^\$ crtfit (.*)", code.replace("\\\n", " "), re.MULTILINE):
                assert main(shlex.split(command, comments=True)) == 0, capsys.readouterr().err
    assert "did not converge" not in capsys.readouterr().out
