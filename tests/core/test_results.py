import io
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import crtfit
from crtfit._cli import main
from tests.support.trials import wedge

FORMULA = "y ~ period + trt + sex | nex(cluster, period)"
DATA = wedge()
FIT = crtfit.fit(FORMULA, DATA)


def test_the_default_is_cr3_with_t_on_clusters_less_two():
    assert_allclose(FIT.bse, FIT.with_variance("md").bse)
    assert_allclose(FIT.pvalues, 2 * stats.t.sf(np.abs(FIT.params / FIT.bse), 10))
    assert_allclose(FIT.conf_int(0.1)[1], FIT.params + stats.t.ppf(0.95, 10) * FIT.bse)
    normal = FIT.with_variance("CR0", df="normal")
    assert_allclose(normal.conf_int()[0], FIT.params + stats.norm.ppf(0.025) * normal.bse)


def test_the_summary_has_what_a_report_needs():
    text = str(crtfit.fit(FORMULA + " + slope(trt)", DATA).summary())
    for part in (
        "by REML",
        "12 (cluster)",
        "4 (period)",
        "288 used, 0 dropped",
        "CR3",
        "clusters (t",
        "slope",
        "cac",
        "trt = 1",
    ):
        assert part in text


def test_users_text_stays_text():
    data = DATA.rename(columns={"trt": "=1+1"}).assign(sex=DATA["sex"].replace("M", "z<script>"))
    fit = crtfit.fit("y ~ `=1+1` + sex | exch(cluster)", data)
    assert "<script>" not in fit._repr_html_()
    assert "z&lt;script&gt;" in fit._repr_html_()
    assert pd.read_csv(io.StringIO(fit.to_csv()))["term"][1] == "'=1+1"


def test_predictions_for_new_rows():
    new = pd.DataFrame({"period": [3.0, 1, 1], "trt": [True, False, False], "sex": ["M", "F", None]})
    assert_allclose(
        FIT.predict(new),
        [FIT.params[["Intercept", "period[T.3]", "trt", "sex[T.M]"]].sum(), FIT.params["Intercept"], np.nan],
    )
    for column, value in (("sex", "X"), ("period", 9)):
        with pytest.raises(crtfit.DataError, match=str(value)):
            FIT.predict(new.assign(**{column: value}))


def test_results_cannot_be_changed_through_their_accessors():
    FIT.components["cluster"] = -1.0
    params = FIT.params
    params["trt"] = 99.0
    assert FIT.components["cluster"] >= 0
    assert FIT.params["trt"] != 99


@pytest.fixture
def cli(tmp_path, capsys):
    DATA.to_csv(tmp_path / "trial.csv", index=False)

    def run(*arguments):
        status = main(["fit", str(tmp_path / "trial.csv"), *arguments])
        return status, *capsys.readouterr()

    return run


def test_the_command_line_in_each_format(cli):
    assert cli(FORMULA) == (0, f"{FIT}\n", "")
    assert_allclose(pd.read_csv(io.StringIO(cli(FORMULA, "--format", "csv")[1]))["std_error"], FIT.bse)
    saved = json.loads(cli(FORMULA, "--format", "json")[1])
    assert (saved["kind"], saved["format_version"]) == ("fit", 1)
    assert list(saved["coefficients"][0]) == [
        "term",
        "estimate",
        "std_error",
        "statistic",
        "df",
        "p_value",
        "conf_low",
        "conf_high",
    ]


def test_the_command_line_passes_options(cli):
    arguments = [
        "--variance",
        "cr2",
        "--df",
        "7",
        "--option",
        "reml=False",
        "--fixed",
        "cluster=0.1",
        "--format",
        "json",
    ]
    expected = crtfit.fit(FORMULA, DATA, variance="CR2", df=7, reml=False, fixed={"cluster": 0.1})
    assert_allclose(
        pd.DataFrame(json.loads(cli(FORMULA, *arguments)[1])["coefficients"])["p_value"], expected.pvalues
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["y ~ trtt | exch(cluster)"], "Did you mean 'trt'"),
        (["y ~ I(open('x', 'w')) | exch(cluster)"], "cannot hold"),
        ([FORMULA, "--option", "reml"], "NAME=VALUE"),
        ([FORMULA, "--option", "family=poisson"], "of its own"),
        ([FORMULA, "--df", "nan"], "must be a number"),
    ],
)
def test_a_mistake_prints_its_message_alone(cli, arguments, message):
    status, out, err = cli(*arguments)
    assert (status, out) == (2, "")
    assert message in err


def test_plugins_are_listed(capsys):
    assert main(["plugins"]) == 0
    listed = capsys.readouterr().out
    assert all(name in listed for name in ("lmm", "CR3 = MD", "satterthwaite", "unstr", "crtfit_sandwich"))
