import pickle

import numpy as np
import pytest
from scipy import stats

import semigee as sg
from tests.reference import gee as reference
from tests.support import allowing, panel, within_monte_carlo


@pytest.fixture(scope="module")
def fit():
    return sg.gee(
        "y ~ x * arm + I(z**2) + s(t, knots=2)", panel(90), groups="id", cov="exchangeable"
    )


@pytest.mark.parametrize(
    ("text", "rows", "values"),
    [
        ("x", [{"x": 1}], [0]),
        ("x = 0.5", [{"x": 1}], [0.5]),
        ("arm[T.b] = arm[T.c] = 0", [{"arm[T.b]": 1}, {"arm[T.c]": 1}], [0, 0]),
        (
            "2 * (x + x:arm[T.b]) - 1 == `I(z ** 2)` / 4",
            [{"x": 2, "x:arm[T.b]": 2, "I(z ** 2)": -0.25}],
            [1],
        ),
        (["-x = 1e-1", "Intercept = 0"], [{"x": -1}, {"Intercept": 1}], [0.1, 0]),
    ],
)
def test_written_hypotheses_equal_their_matrices(fit, text, rows, values):
    R = np.array([[row.get(name, 0) for name in fit.names] for row in rows])
    gap = R @ fit.estimates - values
    expected = gap @ np.linalg.solve(R @ fit.cov_params().to_numpy() @ R.T, gap)
    assert fit.wald_test(text).statistic == pytest.approx(expected)
    assert fit.wald_test(text) == pytest.approx(fit.wald_test(R, values))
    model = fit.wald_test((R, values), se="model")
    assert model.pvalue == pytest.approx(stats.chi2.sf(model.statistic, len(R)))


@pytest.mark.parametrize("se", ["robust", "kc", "md"])
def test_one_restriction_agrees_with_the_table(fit, se):
    assert fit.wald_test("I(z ** 2)", se=se).pvalue == pytest.approx(
        fit.tidy(se=se)["pvalue"]["I(z ** 2)"]
    )
    assert tuple(fit.anova(se=se).loc["x:arm"]) == pytest.approx(
        fit.wald_test("x:arm[T.b], x:arm[T.c]", se=se)
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("intercept = 0", "Did you mean 'Intercept'"),
        ("x * x = 1", "not linear"),
        ("x = 0, 2 * x = 0", "follows from"),
        ("1 = 0", "empty"),
        ("x = 1 / 0", "not finite"),
        ("x = ", "Cannot read"),
        ("__import__('os')", "no coefficient"),
        ([[1, 0]], "one column for each"),
    ],
)
def test_bad_hypotheses(fit, text, message):
    with pytest.raises(sg.SemigeeError, match=message):
        fit.wald_test(text)


def test_smooth_tests_equal_wald_tests_on_a_polynomial_basis(data):
    fit = sg.gee(
        "y ~ s(t, knots=[0.5]) + s(z, knots=0, by=x)", data, groups="id", cov="exchangeable"
    )
    terms = (
        "t + I(t**2) + I(t**3) + I(np.maximum(t - 0.5, 0)**3) + x + I(x*z) + I(x*z**2) + I(x*z**3)"
    )
    powers, table = (
        sg.gee(f"y ~ {terms}", data, groups="id", cov="exchangeable"),
        fit.anova(test="wald"),
    )
    for label, span in {
        "s(t)": (1, 5),
        "s(t) is linear": (2, 5),
        "s(z, by=x)": (5, 9),
        "s(z, by=x) is constant": (6, 9),
    }.items():
        assert tuple(table.loc[label]) == pytest.approx(
            powers.wald_test(np.eye(9)[slice(*span)]), rel=1e-5
        )


def test_the_scan_is_the_score_test_of_each_column(data):
    data["y"] = np.round(np.exp(data.y / 2))
    data.loc[3, "x"] = np.nan
    data = data.sample(frac=1, random_state=0).assign(far=lambda d: d.w + 1e8)
    options = {"groups": "id", "time": "t", "family": "poisson", "cov": "ar1"}
    null = sg.gee("y ~ x + s(t, knots=2)", data, **options)
    for se in ("robust", "model"):
        scan = null.scan(data[["z", "far"]], se=se)
        tests = [
            null.score_test(sg.gee(f"y ~ x + {c} + s(t, knots=2)", data, **options), se=se)
            for c in ("z", "far")
        ]
        np.testing.assert_allclose(
            [scan.statistic, scan.pvalues], np.array(tests)[:, [0, 3]].T, rtol=1e-6
        )
    wide = np.tile(data[["z"]].to_numpy(np.float32), 150)
    np.testing.assert_allclose(null.scan(wide).statistic, null.scan(wide[:, 0]).statistic[0])
    with pytest.warns(sg.InferenceWarning, match="3 of the candidates"):
        untestable = null.scan(
            np.c_[data.t, np.ones(len(data)), data.z.where(data.id != 5), data.z]
        )
    assert np.isnan(untestable.pvalues).tolist() == [True, True, True, False]


def test_a_score_test_needs_nested_fits(data):
    a, b = (sg.gee(f"y ~ s(t, knots={k})", data, groups="id") for k in (1, 2))
    with pytest.raises(sg.OptionError, match="not nested"):
        a.score_test(b)
    with pytest.raises(sg.DataError, match="same rows"):
        a.score_test(sg.gee("y ~ x + s(t, knots=1)", data[1:], groups="id"))


@pytest.mark.slow
@pytest.mark.simulation
def test_tests_hold_their_level_and_bands_cover():
    rng, ids, rejected = np.random.default_rng(0), np.repeat(np.arange(100), 4), []
    for _ in range(1000):
        t, z, x, noise = (
            rng.random(400),
            rng.random(400),
            rng.normal(size=400),
            rng.normal(size=(400, 2)),
        )
        y = 2 * t + x + sg.simulate.correlated_normal(ids, sg.cov.Exchangeable(0.5), seed=rng)
        smooths = [
            sg.Smooth(t, 4, name="t"),
            sg.Smooth(z, penalized=True, name="z"),
            sg.Smooth(t, 1, by=x, by_name="x"),
        ]
        fit = sg.Design(noise, ids, smooths).fit(y, cov="exchangeable")
        small = sg.Design(t, ids, smooths[2:]).fit(y, cov="exchangeable")
        large = sg.Design(noise, ids, smooths[::2]).fit(y, cov="exchangeable")
        band = large.smooth("s(t)", simultaneous=True)
        truth = 2 * (band["x"] - t.mean())
        pvalues = [*fit.anova()["pvalue"][["s(t) is linear", "ps(z)", "s(t, by=x) is constant"]]]
        pvalues += [
            fit.wald_test("x1, x2").pvalue,
            small.score_test(large).pvalue,
            fit.scan(rng.normal(size=400)).pvalues[0],
        ]
        rejected.append(
            [
                *np.less(pvalues, 0.05),
                ((truth < band["band_lower"]) | (truth > band["band_upper"])).any(),
            ]
        )
    assert within_monte_carlo(rejected, 0.05)


@pytest.mark.parametrize("family", ["binomial", "poisson", "gamma", "tweedie", "negative_binomial"])
def test_criteria_follow_their_definitions(data, family):
    from scipy.integrate import quad

    data["y"] = 1.0 * (data.y > 1) if family == "binomial" else np.ceil(np.exp(data.y))
    link = "logit" if family == "binomial" else "log"
    fit = sg.gee(
        "y ~ x", data, groups="id", family=family, link=link, cov="exchangeable", weights="w"
    )
    mu, U, alpha = (
        fit.fittedvalues,
        np.c_[np.ones(len(data)), data.x],
        getattr(fit.family, "alpha", 0),
    )

    def variance(m):
        return reference.VARIANCES[family](m, alpha)

    quasi = data.w @ [
        quad(lambda m, y=y: (y - m) / variance(m), y, m)[0] for y, m in zip(data.y, mu)
    ]
    slope = reference.LINKS[link][2](U @ fit.estimates)
    cic = (
        np.trace(
            (U.T * (data.w * slope**2 / variance(mu)).to_numpy()) @ U @ fit.cov_params().to_numpy()
        )
        / 2
    )
    assert fit.qic(scale=2) == pytest.approx((-quasi + 2 * cic, -quasi + 4, cic), rel=1e-6)


def test_default_criteria_prefer_the_true_mean_in_any_units():
    data = panel(300)
    gaps = []
    for unit in (1, 1000):
        with allowing(sg.InferenceWarning):
            right, wrong = (
                sg.gee(f, data.assign(y=data.y * unit), groups="id").qic()
                for f in ("y ~ x + s(t, knots=1)", "y ~ x")
            )
        gaps.append(np.subtract(wrong, right))
    np.testing.assert_allclose(*gaps, rtol=1e-8)
    assert gaps[0][0] > 10


@pytest.mark.parametrize("keep_data", [True, False])
@pytest.mark.parametrize("term", ["s", "ps"])
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_a_chosen_curve_has_the_score_tests_of_a_few_fixed_knots(term, family, keep_data):
    data = panel(1000).assign(y=lambda d: d.y if family == "gaussian" else d.y > 0.5)
    options = {"groups": "id", "cov": sg.cov.Exchangeable(0.3), "family": family}
    chosen = sg.gee(f"y ~ x + {term}(t)", data, keep_data=keep_data, **options)
    fixed = sg.gee("y ~ x + s(t, knots=5)", data, **options)
    assert len(chosen.knots[f"{term}(t)"]) != 5
    expected = [fixed.score_test(sg.gee(f, data, **options)) for f in ("y ~ x", "y ~ x + t")]
    np.testing.assert_allclose(chosen.anova()[1:], expected, rtol=1e-4)
    assert (len(pickle.dumps(chosen)) > data.t.nbytes) == keep_data


def test_few_clusters_are_tested_on_more_knots_only_if_the_covariate_varies_within_them():
    rng, ids = np.random.default_rng(0), np.arange(400) // 8
    data = {"id": ids, "y": rng.normal(size=400), "t": rng.random(400), "age": rng.random(50)[ids]}
    tests = sg.gee("y ~ ps(t) + ps(age)", data, groups="id").anova()
    assert tests.df[["ps(t) is linear", "ps(age) is linear"]].tolist() == [5, 4]
