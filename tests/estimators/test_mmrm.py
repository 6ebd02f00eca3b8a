"""One variance for each visit, and the Gaussian likelihoods."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import semigee as sg
from tests.support import beat_the_blues, panel, run_r

MMRM = {"groups": "id", "time": "t", "cov": "unstructured", "variance": "visit"}


@pytest.mark.parametrize(
    ("estimate", "expected"),
    [
        ("reml", (2.9042, 1.8753, 1.8582, -926.127238, 69.92)),
        ("ql", (2.8959, 1.8717, 1.8580, -932.741318, 67.83)),
    ],
)
def test_beat_the_blues_as_nlme(estimate, expected):
    fit = sg.gee(
        "y ~ base + C(t) * trt", beat_the_blues().query("t > 0"), estimate=estimate, **MMRM
    )
    found = [
        fit.estimates[-1],
        fit.tidy(se="model").se.iloc[-1],
        fit.bse.iloc[-1],
        fit.llf,
        fit.variance_function().estimate[0],
    ]
    np.testing.assert_allclose(found, expected, rtol=2e-4)
    assert fit.llf == pytest.approx(expected[3], abs=1e-5) and fit.aic == pytest.approx(
        2 * 19 - 2 * fit.llf
    )
    assert fit.covariance_matrix(2).iloc[0, 0] == pytest.approx(found[-1])
    assert pickle.loads(pickle.dumps(fit)).summary(se="model") == fit.summary(se="model")


@pytest.mark.r
@pytest.mark.parametrize("method", ["ML", "REML"])
@pytest.mark.parametrize(
    ("cov", "variance", "peer"),
    [
        ("ar1", "visit", "corCAR1(form = ~ visit | id), varIdent(form = ~ 1 | visit)"),
        ("exchangeable", "visit", "corCompSymm(form = ~ 1 | id), varIdent(form = ~ 1 | visit)"),
        ("independence", "visit", "NULL, varIdent(form = ~ 1 | visit)"),
        ("arma11", "constant", "corExp(form = ~ visit | id, nugget = TRUE)"),
        ("independence", "constant", "NULL"),
    ],
)
def test_other_structures_as_nlme(cov, variance, peer, method):
    data = panel(120).assign(y=lambda d: d.signal + d.e * (1 + d.t))
    expected = run_r(
        "nlme",
        f"""fit <- gls(y ~ x + arm, d, {peer},
                   method = "{method}")
        list(b = coef(fit), se = sqrt(diag(vcov(fit))),
             fit = c(logLik(fit), AIC(fit), BIC(fit)))""",
        data,
    )
    fit = sg.gee(
        "y ~ x + arm",
        data,
        groups="id",
        time="visit",
        cov=cov,
        variance=variance,
        estimate={"ML": "ql", "REML": "reml"}[method],
        se="model",
    )
    np.testing.assert_allclose(
        [fit.params, fit.bse], [expected["b"], expected["se"]], rtol=2e-4, atol=1e-5
    )
    np.testing.assert_allclose([fit.llf, fit.aic, fit.bic], expected["fit"], atol=1e-4)


def balanced(n=24):
    ids, t = np.divmod(np.arange(3 * n), 3)
    y = sg.simulate.correlated_normal(ids, sg.cov.AR1(0.6), time=t, seed=0) * (1 + t)
    return pd.DataFrame({"id": ids, "t": t, "arm": ids % 3, "y": y})


@pytest.mark.parametrize("keep_data", [True, False])
def test_satterthwaite_is_exact_for_balanced_data(keep_data):
    data = balanced()
    fit = sg.gee(
        "y ~ C(arm) * C(t)", data, estimate="reml", se="model", keep_data=keep_data, **MMRM
    )
    np.testing.assert_allclose(fit.tidy().df, 21, rtol=1e-5)
    means = data.groupby("id")[["arm", "y"]].mean()
    expected = stats.f_oneway(*(own.y for _, own in means.groupby("arm"))).pvalue
    assert fit.anova().pvalue["C(arm)"] == pytest.approx(expected, rel=1e-5)
    np.testing.assert_allclose(
        fit.marginal_means(["arm", "t"], {"arm": [0, 1], "t": [2]}, data=data)
        .contrast("arm")
        .tidy()
        .df,
        21,
        rtol=1e-5,
    )


@pytest.mark.parametrize("cov", ["independence", "exchangeable", "unstructured"])
def test_moments_by_visit(cov):
    data = balanced(60)
    fit = sg.gee("y ~ arm + ps(t)", data, **MMRM | {"cov": cov})
    residuals = fit.resid.reshape(-1, 3)
    products = residuals.T @ residuals / 60
    sd = np.sqrt(products.diagonal())
    np.testing.assert_allclose(fit.variance_function().estimate, sd**2, rtol=1e-6)
    pairs = (products / sd / sd[:, None])[np.triu_indices(3, 1)]
    assert fit.cov.matrix([0, 1])[0, 1] == pytest.approx(
        {"independence": 0, "exchangeable": pairs.mean(), "unstructured": pairs[0]}[cov], rel=1e-6
    )
    assert fit.forecast(data[data.t == 2], data[data.t < 2]).se.max() <= sd[2] * (1 + 1e-6)
    with pytest.raises(sg.UnsupportedError, match="estimate='ql' or 'reml'"):
        _ = fit.llf
