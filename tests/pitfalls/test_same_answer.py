"""The same data, however they are written, give the same answer from every estimator."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import crtfit
from tests.support.estimators import cases, trial
from tests.support.trials import wedge

DATA = trial()
MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]


def same(a, b, rtol=1e-6):
    assert_allclose(a.params, b.params, rtol=rtol, atol=1e-9)
    assert_allclose(a.bse, b.bse, rtol=rtol)
    assert_allclose(a.df, b.df)


REWRITES = {
    "shuffled": lambda d: d.sample(frac=1, random_state=1),
    "text ids": lambda d: d.assign(cluster="site " + d["cluster"].astype(str)),
    "float ids": lambda d: d.assign(cluster=d["cluster"] / 7, period=d["period"].astype(float)),
    "007 is not 7": lambda d: d.assign(cluster=d["cluster"].map(lambda i: "00" * (i % 2) + str(i // 2))),
    "long ids": lambda d: d.assign(cluster=d["cluster"] + 2**62),
    "nullable": lambda d: d.convert_dtypes().astype({"cluster": "string", "trt": "boolean"}),
    "arrow dtypes": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "int8": lambda d: d.astype(dict.fromkeys(["cluster", "period", "trt", "event", "visits"], "int8")),
    "objects": lambda d: d.astype(object),
    "numbers as text": lambda d: d.astype(str),
    "unused categories": lambda d: d.assign(
        cluster=pd.Categorical(d["cluster"], range(-5, 99)),
        period=pd.Categorical(d["period"], range(9)),
        trt=pd.Categorical(d["trt"], [-1, 0, 1, 2]),
    ),
    "polars": pl.from_pandas,
    "arrow table": pa.Table.from_pandas,
}


@cases()
@pytest.mark.parametrize("rewrite", REWRITES)
def test_rewritten_data(case, rewrite):
    same(case.fit(REWRITES[rewrite](DATA)), case.fit(DATA))


@cases(lambda case: case.estimator in ("lmm", "gee", "pql", "glmm") and case.family != "poisson")
def test_person_ids_reused_across_clusters_are_different_people(case):
    case, data = case.but(structure="exch(cluster, period) + nested(person)"), trial(cohort=True)
    same(case.fit(data), case.fit(data.assign(person=data["person"] + 1000 * data["cluster"])))


@cases(lambda case: case.family == "binomial" or case.estimator == "lmm")
@pytest.mark.parametrize("labels", [(False, True), ("no", "yes"), ("NO", "Yes"), ("False", "TRUE")])
def test_the_event_is_true_or_yes(case, labels):
    case, written = case.but(outcome="event"), DATA["event"].map(dict(enumerate(labels)))
    same(case.fit(DATA.assign(event=written)), case.fit(DATA))
    same(case.fit(DATA.assign(event=pd.Categorical(written, labels[::-1]))), case.fit(DATA))


@cases()
def test_residuals_align_with_the_input_rows(case):
    data = DATA.sample(frac=1, random_state=2).set_axis(np.arange(len(DATA)) % 7)
    data["trt"] = data["trt"].where(np.arange(len(data)) % 50 > 0)
    fit, outcomes = case.fit(data), case.outcome.split(" + ")
    assert fit.resid.index.equals(data.index)
    expected = data[outcomes].to_numpy(float) + 0 * data[["trt"]].to_numpy()
    assert_allclose(
        (fit.resid.to_numpy() + fit.fittedvalues.to_numpy()).reshape(expected.shape), expected, atol=1e-12
    )
    assert_allclose(fit.predict(data), fit.fittedvalues)


@cases(lambda case: case.family == "gaussian")
@pytest.mark.parametrize(("factor", "shift"), [(1e6, 0), (1e-6, 0), (1, 1e9)])
def test_the_outcomes_units(case, factor, shift):
    a, b = case.fit(DATA), case.fit(DATA.assign(y=DATA["y"] * factor + shift))
    slopes = ~a.params.index.str.endswith("Intercept")
    assert_allclose(b.tvalues[slopes], a.tvalues[slopes], rtol=1e-5, atol=1e-5)


@cases(lambda case: "age" in case.mean)
@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_a_covariates_units(case, factor):
    assert_allclose(
        case.fit(DATA.assign(age=DATA["age"] * factor)).tvalues, case.fit(DATA).tvalues, rtol=1e-6
    )


@pytest.mark.parametrize(
    ("variance", "df"), [("CR2", "satterthwaite"), ("model", "satterthwaite"), ("KR", None), ("KC", None)]
)
def test_units_leave_small_sample_df_alone(variance, df):
    a, b = (
        crtfit.fit("y ~ period + trt + age | nex(cluster, period)", data, variance=variance, df=df)
        for data in (DATA, DATA.assign(y=DATA["y"] * 1e6 + 1e9, age=DATA["age"] * 1e-6))
    )
    assert_allclose(b.tvalues[1:], a.tvalues[1:], rtol=1e-7)
    assert_allclose(b.df, a.df, rtol=1e-7)


@cases()
def test_one_mask_for_missing_values(case):
    data, columns = DATA.copy(), [*case.outcome.split(" + "), "trt", "cluster", "period"]
    for k, name in enumerate(columns):
        data[name] = data[name].mask(data.index % 40 == max(k, len(columns) - 4))
    fit, complete = case.fit(data), data.dropna()
    same(fit, case.fit(complete))
    assert list(fit.params.index) == list(case.fit(DATA).params.index)
    summary = " ".join(str(fit.summary()).split())
    assert f"{len(complete)} used, {len(data) - len(complete)} dropped" in summary
    assert all(f"{name} {data[name].isna().sum()}" in summary for name in columns)


@cases(lambda case: case.family == "binomial")
def test_missing_trials(case):
    cells = DATA.groupby(["cluster", "period", "trt"], as_index=False).agg(
        event=("event", "sum"), n=("event", "size")
    )
    cells["n"], case = cells["n"].mask(cells.index == 3), case.but(mean="period + trt")
    fit = case.fit(cells, trials="n")
    same(fit, case.fit(cells.dropna(), trials="n"))
    assert "missing: n 1" in str(fit.summary())


@cases(lambda case: case.family == "poisson")
def test_exposure_is_masked_and_in_the_predictions(case):
    data = DATA.assign(years=DATA["years"].mask(DATA.index == 3))
    fit = case.fit(data, exposure="years")
    same(fit, case.but(mean=f"{case.mean} + offset(log(years))").fit(data.dropna()))
    assert "missing: years 1" in str(fit.summary())
    assert_allclose(fit.predict(data.assign(years=2 * data["years"])), 2 * fit.fittedvalues)


@cases(lambda case: case.outcome == "y" and case.estimator != "cpgee")
def test_an_offset_is_in_the_predictions(case):
    fit = case.but(mean=f"{case.mean} + offset(years)").fit(DATA)
    assert_allclose(
        fit.fittedvalues, case.fit(DATA.assign(y=DATA["y"] - DATA["years"])).fittedvalues + DATA["years"]
    )
    assert_allclose(fit.predict(DATA.assign(years=DATA["years"] + 1)), fit.fittedvalues + 1)


PERIODS = {
    "P1 to P12": [f"P{k + 1}" for k in range(12)],
    "months": MONTHS,
    "dates": pd.date_range("2019-07-01", periods=12, freq="MS"),
    "quarters": pd.period_range("2015Q4", periods=12, freq="Q").astype(str),
    "quarter first": [f"Q{(k + 2) % 4 + 1} {2015 + (k + 2) // 4}" for k in range(12)],
    "month and year": [f"{MONTHS[(k + 6) % 12]} {2019 + (k + 6) // 12}" for k in range(12)],
    "ordered": pd.Categorical([*"qwertyuiopas"], [*"qwertyuiopas"], ordered=True),
}


@cases(lambda case: case.estimator not in ("qif", "mlmm") and case.family != "poisson")
@pytest.mark.parametrize("labels", PERIODS)
def test_period_labels_give_the_right_lags(case, labels):
    case = case.but(mean="period + trt", structure="decay(cluster, period)")
    data = trial(22, 12, 8, cluster=0.0, cell=0.5, decay=0.7).sample(frac=1, random_state=0)
    written = pd.Series(PERIODS[labels]).iloc[data["period"] - 1].set_axis(data.index)
    same(case.fit(data.assign(period=written)), case.fit(data))


@cases()
def test_names_with_spaces(case):
    names = {
        "cluster": "GP practice",
        "period": "study period",
        "trt": "new care?",
        case.outcome.split()[0]: "end | point",
    }
    formula = " ".join(case.formula.replace("(", "( ").replace(",", " ,").replace(")", " )").split())
    formula = " ".join(f"`{names[word]}`" if word in names else word for word in formula.split())
    same(case.fit(DATA.rename(columns=names), formula), case.fit(DATA))


@cases()
@pytest.mark.filterwarnings("ignore::crtfit.CrtfitWarning")
def test_clusters_of_one_person_and_of_200_000(case):
    large = wedge(1, 3, 66_667, seed=1).assign(cluster=2, y2=lambda d: d["y"] / 2 + np.sin(d.index))
    data = pd.concat([DATA[DATA["cluster"] > 2], large, DATA.head(1)])
    fit = case.fit(data)
    assert fit.converged
    assert (fit.n_clusters, fit.nobs) == (30, len(data))
    assert np.isfinite(fit.bse).all()


@cases()
def test_the_fit_and_the_callers_data_are_independent(case):
    data = DATA.assign(trt=DATA["trt"].mask(DATA.index == 0))
    before = data.copy(deep=True)
    fit = case.fit(data)
    residuals = fit.resid
    pd.testing.assert_frame_equal(data, before)
    data.loc[:, ["y", "event", "visits"]] = 0
    assert fit.resid.equals(residuals)


@cases()
def test_a_fit_pickles(case):
    fit = case.fit(DATA)
    copy = pickle.loads(pickle.dumps(fit))
    assert copy.to_json() == fit.to_json()
    same(copy.with_variance("CR0"), fit.with_variance("CR0"))
