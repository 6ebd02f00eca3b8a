"""Tables for a paper, and fits inside other libraries."""

import pickle
from importlib.metadata import version

import numpy as np
import pandas as pd
import polars
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import semigee as sg
from semigee._results.report import labelled
from semigee.sklearn import GEEClassifier, GEERegressor
from tests.support import allowing, assert_same_fit, panel

DATA = panel(150).assign(event=lambda d: 1 * (d.y > 0.8))
X = DATA[["x", "t", "arm", "id"]]


@pytest.fixture(scope="module")
def fit():
    return sg.gee(
        "event ~ x + arm + ps(t)", DATA, groups="id", family="binomial", cov="exchangeable"
    )


def test_ratios_with_their_limits(fit):
    within = sg.gee("y ~ x | id", DATA, groups="id")
    table = sg.compare({"a": fit, "b": within}, exponentiate=True, show="ci")
    own = np.exp(fit.tidy().loc["x", ["estimate", "lower", "upper"]])
    assert table.loc["x", "a"] == "{:.2f} ({:.2f}, {:.2f})".format(*own)
    assert table.loc["p of ps(t) is linear", "a"] in str(fit.summary())
    assert table.loc["absorbed: id"].tolist() == ["", "yes"]
    ax = pickle.loads(pickle.dumps(table)).loc[["x"]].plot()
    assert ax.get_xscale() == "log" and ax.lines[0].get_xdata()[0] == pytest.approx(own.estimate)


def test_narrow_limits_keep_their_digits():
    cell = sg.compare([sg.gee("y ~ I(100 * x)", DATA, groups="id")], show="ci").iloc[1, 0]
    assert len(set(cell.replace("(", "").replace(")", "").replace(",", "").split())) == 3


def test_labels_stay_text(fit):
    table = sg.compare({"<b>|a_1 & 5%": fit})
    assert "&lt;b&gt;" in table.to_html() and "&lt;b&gt;" in table._repr_html_()
    assert r"a\_1 \& 5\%" in table[:3].to_latex()
    assert r"\<b>\|a_1 \& 5%" in table.to_markdown() and "arm[T.b]" in table.to_markdown()


def test_estimates_can_be_compared(fit):
    ratios = fit.marginal_means("arm").contrast(kind="ratio")
    table = sg.compare({"one": ratios, "pooled": sg.pool([ratios, ratios])}, show="ci")
    assert table.iloc[0, 0] == table.iloc[0, 1] and table.loc["imputations", "pooled"] == "2"


def test_the_figure_of_dose_and_response(fit):
    ax = fit.marginal_means("t").contrast(kind="odds_ratio", reference=0.5).plot()
    assert ax.get_yscale() == "log" and len(ax.collections) == 2
    assert any(list(line.get_ydata()) == [1, 1] for line in ax.lines)


def test_summary_col(fit):
    from statsmodels.iolib.summary2 import summary_col

    table = summary_col([fit]).tables[0]
    assert table.loc["x", "event"] == f"{fit.params['x']:.4f}"


def test_maketables(fit, tmp_path):
    maketables = pytest.importorskip("maketables")
    table = maketables.ETable(
        [fit, sg.gee("y ~ x | id", DATA, groups="id")], model_stats=["N", "n_clusters"]
    )
    text = table.df.to_string()
    assert (
        f"{fit.params['x']:.3f}" in text and f"({fit.bse['x']:.3f})" in text and "Clusters" in text
    )
    table.save(type="docx", file_name=str(tmp_path / "table.docx"))
    assert (tmp_path / "table.docx").stat().st_size


def test_marginaleffects(fit):
    package = pytest.importorskip("marginaleffects")
    if version("marginaleffects").startswith("0.6") and not polars.__version__.startswith("1."):
        pytest.skip("marginaleffects 0.6 needs polars 1")
    from semigee.marginaleffects import GEEModel

    model = GEEModel(fit, DATA)
    for se in ("robust", "md"):
        theirs = package.avg_comparisons(model, variables="arm", vcov=se)
        ours = fit.marginal_means("arm", covariates="fixed", se=se).contrast().tidy()
        assert_allclose(theirs["estimate"], ours.estimate, rtol=1e-8)
        assert_allclose(theirs["std_error"], ours.se, rtol=2e-3)
    slope = package.avg_slopes(model, variables="x")["estimate"][0]
    assert slope == pytest.approx(fit.marginal_slopes("x").tidy().estimate.item(), rel=1e-5)


@pytest.mark.filterwarnings("ignore::semigee.ExtrapolationWarning")
def test_a_search_over_formulas_in_a_pipeline():
    scaled = ColumnTransformer(
        [("scale", StandardScaler(), ["x"])],
        remainder="passthrough",
        verbose_feature_names_out=False,
    )
    pipeline = make_pipeline(scaled.set_output(transform="pandas"), GEERegressor(groups="id"))
    search = GridSearchCV(
        pipeline,
        {"geeregressor__formula": ["x + t", "x + ps(t)"]},
        cv=GroupKFold(3),
        error_score="raise",
    )
    search.fit(X, DATA.y, groups=DATA.id)
    assert search.best_params_ == {"geeregressor__formula": "x + ps(t)"}
    assert_allclose(pickle.loads(pickle.dumps(search)).predict(X), search.predict(X))


def test_the_estimators_give_the_fit_of_gee():
    model = clone(GEEClassifier("~ x + arm + ps(t)", groups="id", cov="exchangeable"))
    model.fit(X, DATA.event.map({0: "no", 1: "yes"}), sample_weight=DATA.w)
    own = sg.gee(
        "event ~ x + arm + ps(t)",
        DATA,
        groups="id",
        family="binomial",
        cov="exchangeable",
        sampling_weights="w",
    )
    assert_same_fit(model.fit_, own)
    assert_allclose(model.predict_proba(X.drop(columns="id"))[:, 1], own.predict(DATA))
    assert set(model.predict(X)) == {"no", "yes"}


def test_an_ordinal_classifier_keeps_the_order_of_its_labels():
    grade = pd.cut(DATA.y, [-9, 0, 1, 9], labels=["low", "mid", "high"])
    model = GEEClassifier("x", groups="id", family="ordinal").fit(X, grade)
    own = sg.gee("grade ~ x", DATA.assign(grade=grade), groups="id", family="ordinal")
    assert_allclose(model.predict_proba(X), own.predict(DATA)[list(model.classes_)])


# By check, why it cannot apply to a model whose coefficients must be identified.
NOT_APPLICABLE = {
    "check_sample_weight_equivalence_on_dense_data": "its data has more columns than rows",
}


@pytest.mark.parametrize("estimator", [GEERegressor(), GEEClassifier()], ids=repr)
def test_the_checks_of_scikit_learn(estimator):
    with allowing(Warning):
        results = check_estimator(estimator, on_fail=None)
    failed = {
        each["check_name"]: each["exception"] for each in results if each["status"] == "failed"
    }
    assert len(results) > 40 and not {
        name: error for name, error in failed.items() if name not in NOT_APPLICABLE
    }


def test_the_summary_prints_on_a_console_that_is_not_utf_8(fit):
    assert (
        str(fit.summary()).isascii()
        and str(fit.marginal_means("arm").contrast().summary()).isascii()
    )


@pytest.mark.parametrize("extra", [np.array([None, 1], object), np.array([1, 2], np.int32)])
def test_a_table_is_the_frame_that_pandas_would_make(extra):
    columns = {"name": ["a", "b"], "x": np.ones(2), "n": np.arange(2), "y": np.zeros(2), "z": extra}
    found = labelled(columns, range(2), list(columns))
    pd.testing.assert_frame_equal(found, pd.DataFrame(columns))
    found.iloc[0, :2] = ["c", 5.0]
    pd.testing.assert_frame_equal(labelled(columns, range(2), list(columns)), pd.DataFrame(columns))
    assert columns["x"][0] == 1
