import pytest

import crtfit
from crtfit._cli import main


@pytest.fixture(scope="session")
def wedge():
    return crtfit.datasets.stepped_wedge()


@pytest.fixture(scope="session")
def fit(wedge):
    return crtfit.fit("y ~ period + trt + age | nex(cluster, period)", wedge)


@pytest.fixture(scope="session")
def hostile(wedge):
    """A fit whose names and labels would be code in a page, a figure, LaTeX or a spreadsheet."""
    data = wedge.assign(
        cluster="$\\oops{" + wedge["cluster"] + "}$",
        trt=wedge["trt"].map({0: "+a_b & 5% | *x*", 1: "=1+1"}),
        sex=wedge["sex"].map({"F": "</td><img src=x onerror=\"document.title='ran'\">", "M": "[x](y)\n# z"}),
    ).rename(columns={"y": "<script>", "trt": "_arm", "age": "=age"})
    return crtfit.fit("`<script>` ~ period + _arm + sex + `=age` | exch(cluster, period)", data)


@pytest.fixture
def cli(capsys):
    def run(*arguments):
        return main(list(map(str, arguments))), *capsys.readouterr()

    return run
