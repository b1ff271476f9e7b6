"""Two real trials, saved in each way and format, give the clean file's estimates through `crtfit fit`."""

import json

import pandas as pd
import pyreadstat
import pytest

import crtfit
from tests.support.shared import real_trial

#: The formula and the options.
TRIALS = {
    "kdpp": ("sbp_change ~ arm + age + sex | exch(cluster)", {}),
    "hhn": (
        "screened ~ quarter + trt | exch(practice, quarter)",
        {"family": "binomial", "trials": "patients"},
    ),
}


def text(change=str, encoding="utf-8", **options):
    return lambda data, path: path.write_bytes(change(data.to_csv(index=False, **options)).encode(encoding))


def titled_sheet(data, path):
    with pd.ExcelWriter(path) as writer:
        data.to_excel(writer, index=False, startrow=2)
        writer.book.active["A1"] = "Trial export"


def other_case(data, path):
    label = data.select_dtypes(exclude="number").columns[0]
    text()(data.assign(**{label: data[label].mask(data.index % 10 == 3, data[label].str.lower())}), path)


def dated(form):
    def write(data, path):
        if "quarter" in data:
            data = data.assign(quarter=pd.PeriodIndex(data["quarter"], freq="Q").end_time.strftime(form))
        text()(data, path)

    return write


def labelled(writer):
    """Codes with value labels, as Stata and SPSS hold a factor."""

    def write(data, path):
        factors = {name: pd.factorize(data[name], sort=True) for name in data.select_dtypes(exclude="number")}
        labels = {name: dict(enumerate(levels, 1)) for name, (_, levels) in factors.items()}
        coded = data.assign(**{name: codes + 1 for name, (codes, _) in factors.items()})
        writer(coded, str(path), variable_value_labels=labels)

    return write


WAYS = {
    "tabs.tsv": text(sep="\t"),
    "bom.csv": text(encoding="utf-8-sig", lineterminator="\r\n"),
    "utf16.txt": text(encoding="utf-16", sep="\t"),
    "cp1252.csv": text(lambda x: "Données – étude\n\n" + x, "cp1252"),
    "semicolons.csv": text(sep=";", decimal=","),
    "title.csv": text(lambda x: "Trial export\nDate:,2024-01-01\n\n" + x),
    "empty_rows.csv": text(lambda x: x.replace("\n", "\n\n,,,\n", 5) + ",,,\n"),
    "spaces.csv": text(lambda x: x.replace(",", " , ")),
    "header_case.csv": lambda data, path: text()(data.rename(columns=str.upper), path),
    "label_case.csv": other_case,
    **{f"missing_{k}.csv": text(na_rep=x) for k, x in enumerate(["NA", ".", "#N/A", "NULL", "-"])},
    **{f"dates_{k}.csv": dated(x) for k, x in enumerate(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d%b%Y"])},
    "sheet.xlsx": titled_sheet,
    "table.parquet": lambda data, path: data.to_parquet(path),
    "stata.dta": labelled(pyreadstat.write_dta),
    "spss.sav": labelled(pyreadstat.write_sav),
    "sas.xpt": lambda data, path: pyreadstat.write_xport(data, str(path)),
}


@pytest.fixture(scope="module", params=TRIALS)
def clean(request):
    formula, options = TRIALS[request.param]
    data = real_trial(request.param)
    flags = [x for name, value in options.items() for x in (f"--{name}", value)]
    return data, [formula, *flags], crtfit.fit(formula, data, **options)


@pytest.mark.parametrize("way", WAYS)
def test_same_estimates(cli, clean, tmp_path, way):
    data, arguments, fit = clean
    WAYS[way](data, tmp_path / way)
    status, out, err = cli("fit", tmp_path / way, *arguments, "--format", "json")
    assert status == 0, err
    found = json.loads(out)
    table = pd.DataFrame(found["coefficients"]).drop(columns=["term"] * way.startswith("dates"))
    pd.testing.assert_frame_equal(table, fit.tidy()[list(table)], check_dtype=False, rtol=1e-9, atol=0)
    assert found["nobs"] == fit.nobs
