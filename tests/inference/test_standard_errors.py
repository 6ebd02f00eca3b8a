import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import semigee as sg
from semigee._inference.variance.resampling import draw
from semigee._inference.variance.sandwich import Sandwich
from tests.reference import gee as reference
from tests.support import calls_of, every_estimator, fit_any, panel, within_monte_carlo

KINDS = ["robust", "model", "kc", "md", "jackknife", "bootstrap"]


def counts(n, sizes=(1, 7)):
    return panel(n, sizes=sizes).assign(y=lambda d: np.round(np.exp(d.y / 3 + 1)))


@pytest.mark.parametrize("sizes", [(1, 7), (3, 40)])
def test_leverage_corrections_and_influence_agree_with_dense_blocks(sizes):
    data = counts(25, sizes)
    fit = sg.gee("y ~ x + s(t, knots=1)", data, groups="id", time="t", family="poisson", cov="ar1")
    U = np.c_[np.ones(len(data)), data.x, reference.centred(data.t, 1)]
    dense = reference.gee(U, data.y, data.id, data.t, "poisson", "log", "ar1")
    for kind, power in (("kc", 0.5), ("md", 1.0)):
        effects = reference.corrected(dense, power)
        np.testing.assert_allclose(fit.cov_params(kind), (effects.T @ effects)[:2, :2], rtol=1e-6)
    table = fit.influence()
    leverage = [
        np.trace(dense.bread @ d.T @ np.linalg.solve(v, d)) for d, v in zip(dense.D, dense.V)
    ]
    np.testing.assert_allclose(table["leverage"], leverage, rtol=1e-6)
    np.testing.assert_allclose(table["change[x]"], effects[:, 1], rtol=1e-5, atol=1e-9)
    np.testing.assert_allclose(
        table["cooks_distance"],
        np.diag(effects @ dense.H @ effects.T) / (6 * dense.scale),
        rtol=1e-5,
    )


@pytest.mark.parametrize(
    ("family", "cov"), [("gaussian", "independence"), ("poisson", "exchangeable")]
)
def test_resampling_equals_refitting(family, cov):
    data, options = counts(20), {"groups": "id", "family": family, "cov": cov}
    fit = sg.gee("y ~ x + z", data, n_boot=30, seed=4, **options)
    left_out = np.array(
        [sg.gee("y ~ x + z", data[data.id != i], **options).estimates for i in range(20)]
    )
    np.testing.assert_allclose(
        fit.cov_params("jackknife"), np.cov(left_out.T, ddof=0) * 19, rtol=1e-5
    )
    if family == "gaussian":
        np.testing.assert_allclose(fit.influence()["change[x]"], fit.params["x"] - left_out[:, 1])
    rows, drawn = reference.clusters(data.id), []
    for k in range(30):
        chosen = [rows[i] for i in draw(20, 4, k)]
        sample = data.iloc[np.concatenate(chosen)].assign(
            id=np.repeat(range(20), list(map(len, chosen)))
        )
        drawn.append(sg.gee("y ~ x + z", sample, **options).estimates)
    np.testing.assert_allclose(fit.cov_params("bootstrap"), np.cov(np.array(drawn).T), rtol=1e-5)


def test_the_bootstrap_follows_its_seed_and_not_the_threads():
    data = counts(200)
    a, b, c = (
        sg.gee(
            "y ~ x",
            data,
            groups="id",
            cov="exchangeable",
            se="bootstrap",
            seed=seed,
            threads=threads,
        ).standard_errors
        for seed, threads in ((1, 1), (1, 3), (2, 1))
    )
    assert np.array_equal(a, b) and not np.array_equal(a, c)


def test_failed_refits_are_counted(data):
    fit = sg.gee("y ~ x + I(id < 2)", data, groups="id", n_boot=100)
    with pytest.warns(sg.InferenceWarning, match=r"\d+ of 100 bootstrap refits failed"):
        assert np.isfinite(fit.cov_params("bootstrap")).all(axis=None)


@every_estimator
@pytest.mark.parametrize("kind", KINDS[1:])
def test_the_choice_reaches_every_table(data, estimator, kind):
    plain, fit = (fit_any(estimator, data, se=se, n_boot=25) for se in ("robust", kind))

    def tables(of, **se):
        found = [of.tidy(**se)["pvalue"], of.anova(**se)["pvalue"], of.conf_int(**se)["lower"]]
        found += [of.smooth(at=0.5, **se)["upper"], of.predict_interval(data[:3], **se)["upper"]]
        return [*found, of.wald_test("x = 0.4", **se).pvalue]

    for own, asked, robust in zip(tables(fit), tables(plain, se=kind), tables(plain)):
        np.testing.assert_allclose(own, asked)
        assert not np.allclose(own, robust, rtol=1e-6, atol=0)


def test_kc_intervals_use_t_quantiles_and_cover_with_few_clusters():
    rng, hits = np.random.default_rng(0), []
    for _ in range(1000):
        n = rng.integers(10, 16)
        ids = np.repeat(np.arange(n), rng.integers(5, 40, n))
        y = 0.5 * rng.normal(size=n)[ids] + rng.normal(size=len(ids))
        design = sg.Design(np.c_[ids % 2, rng.normal(size=len(ids))], ids)
        batch = design.fit_many(y[:, None], cov="exchangeable", se="kc")
        hits.append(batch.pvalues[0, 1] > 0.05)
    assert within_monte_carlo(hits, 0.95)
    row = design.fit(y, se="kc").tidy().loc["x1"]
    assert row.upper - row.estimate == pytest.approx(stats.t.ppf(0.975, row.df) * row.se)


def test_with_many_clusters_a_band_takes_its_df_from_their_shares():
    fit = sg.gee("y ~ x + ps(z)", panel(9000), groups="id", cov="exchangeable", se="kc")
    at = np.linspace(0.1, 0.9, 80)
    with calls_of(Sandwich, "effective_clusters") as shares:
        whole = fit.smooth(at=at)
        halves = pd.concat([fit.smooth(at=at[:40]), fit.smooth(at=at[40:])], ignore_index=True)
    assert len(shares) == 1
    assert_allclose(whole.upper - whole.lower, halves.upper - halves.lower, rtol=1e-6)


def test_the_summary_suggests_a_correction_with_few_clusters():
    def summary(n, **options):
        return sg.gee("y ~ x", panel(n), groups="id", **options).summary()

    assert "se='kc'" in summary(15)
    assert "se='kc'" not in summary(15, se="kc") + summary(80)
