"""Where the defaults depart from plain REML or cross-validation, and the notes on assumptions.

bench/safeguards.py measures their coverage.
"""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import semigee as sg
from bench import safeguards as designs
from semigee._estimators.batch.compiled import CompiledBatch
from semigee._estimators.batch.fitting import BatchFitter
from tests.support import allowing, calls_of, panel, warnings_of


def fits(design, formula=None, runs=12, **options):
    for run in range(runs):
        study = design(np.random.default_rng([32, run]))
        with allowing(sg.SemigeeWarning):
            yield (
                study,
                study.estimator(
                    formula or study.formula, study.data, groups="id", **study.options | options
                ),
            )


@pytest.mark.parametrize("term", ["ps(t)", "s(t)"])
def test_a_curve_is_flexible_enough_for_a_column_that_follows_it(term):
    def error(smooth):
        return np.mean(
            [fit.params["x"] - 0.5 for _, fit in fits(designs.winter_exposure, f"y ~ x + {smooth}")]
        )

    assert abs(error(term)) < 0.05 < 0.1 < error("ps(t, penalty='reml')")


def test_an_ordinary_fit_is_plain_reml():
    data = panel(200)
    ours, plain = (
        sg.gee(f"y ~ x + arm + ps(t{given})", data, groups="id", cov="exchangeable")
        for given in ("", ", penalty='reml'")
    )
    assert ours.penalties == plain.penalties


def test_a_harmonic_beside_a_trend_leaves_the_trend_smooth():
    study = designs.winter_exposure(np.random.default_rng(0))
    fit = sg.gee("y ~ np.cos(2 * np.pi * t) + ps(t)", study.data, groups="id")
    assert fit.edf["ps(t)"] < 5


def test_repeated_rows_do_not_pass_for_signal():
    def edf(smooth):
        return np.mean(
            [fit.edf["ps(t)"] for _, fit in fits(designs.age_at_entry, f"y ~ x + {smooth}")]
        )

    assert edf("ps(t)") < 5 < 8 < edf("ps(t, knots=20)")


def test_the_batch_core_makes_the_same_allowance():
    data = designs.age_at_entry(np.random.default_rng(0)).data
    data = data.assign(gaps=data.y.mask(data.index % 8 == 3))
    with calls_of(BatchFitter, "_one_by_one") as alone:
        table = sg.gee_many("~ x + ps(t)", data, ["y", "gaps"], groups="id").query("term == 'x'")
    single = [sg.gee(f"{name} ~ x + ps(t)", data, groups="id") for name in ("y", "gaps")]
    assert not alone and all(fit._model.basis.design_effects for fit in single)
    assert table.se.iloc[0] == pytest.approx(single[0].bse["x"], rel=1e-7)
    # With gaps the single fit has knots of its own, so the batch's other route is the reference.
    with mock.patch.object(CompiledBatch, "applies", False):
        other = sg.gee_many("~ x + ps(t)", data, ["y", "gaps"], groups="id").query("term == 'x'")
    assert_allclose(table[["estimate", "se"]], other[["estimate", "se"]], rtol=1e-7)


def test_a_steep_trend_is_not_taken_for_a_season():
    def statistic(smooth):
        found = fits(designs.epidemic, f"y ~ x + {smooth} + ps(z, period=1)", 20)
        return np.mean([fit.anova().statistic["ps(z)"] for _, fit in found])

    assert statistic("ps(t)") < 0.85 * statistic("ps(t, penalty='reml')")


def test_few_clusters_can_see_more_than_a_cubic():
    assert np.mean([fit.anova().pvalue["ps(t)"] < 0.05 for _, fit in fits(designs.few_wards)]) > 0.7


def test_a_straight_fit_does_not_make_its_slope_certain():
    rng = np.random.default_rng(3)
    t = np.linspace(0, 1, 500)
    fit = sg.gee(
        "y ~ ps(t)",
        {"t": t, "y": t + np.tile([1, -1], 250), "id": rng.permutation(500) // 5},
        groups="id",
    )
    slopes = fit.smooth(at=[0.0, 0.5], derivative=1)
    assert fit.edf["ps(t)"] < 1.01 and slopes.se[0] > 3 * slopes.se[1]
    assert_allclose(
        fit.marginal_slopes("t", by="t", at={"t": [0.0, 0.5]}).tidy().se, slopes.se, rtol=1e-2
    )


@pytest.mark.parametrize("design", [designs.missing_codes, designs.spurt, designs.skewed_kernel])
def test_curves_on_awkward_covariates(design):
    errors = []
    for study, fit in fits(design, runs=6):
        inner = study.data[study.data.t.between(*study.data.t.quantile([0.02, 0.98]))]
        errors.append(
            np.mean((fit.smooth(at=inner.t, intercept=True).estimate.to_numpy() - inner.f) ** 2)
        )
    assert np.mean(errors) < 0.025


@pytest.mark.filterwarnings("ignore::semigee.BandwidthWarning")
def test_a_kernel_on_a_logarithmic_scale_is_one_curve():
    study = designs.skewed_kernel(np.random.default_rng(0))
    fit = sg.profile_kernel(study.formula, study.data, groups="id")
    at = np.array([0.3, 1.0, 4.0])
    assert "logarithmic" in str(fit.summary())
    assert_allclose(fit.smooth(at=at, derivative=1).estimate, 1 / at, rtol=0.35)
    assert_allclose(fit.predict(study.data), fit.fittedvalues, atol=1e-9)
    assert_allclose(
        fit.predict(pd.DataFrame({"t": at, "x": 0.0})),
        fit.smooth(at=at, intercept=True).estimate,
        atol=1e-9,
    )
    assert "logarithmic" not in str(
        sg.profile_kernel(study.formula, study.data, groups="id", bandwidth=5.0).summary()
    )


@pytest.mark.parametrize(
    ("design", "words"),
    [
        (designs.informative_size, "size of a cluster"),
        (designs.feedback, "Under independence"),
        (designs.many_visits, "unstructured correlation has"),
        (designs.uneven_weights, "se='kc'"),
    ],
)
@pytest.mark.parametrize("keep_data", [True, False])
def test_a_note_is_given_where_it_is_needed_and_seldom_elsewhere(design, words, keep_data):
    def share(own):
        return np.mean(
            [words in " ".join(fit.summary().split()) for _, fit in fits(own, keep_data=keep_data)]
        )

    assert share(design) > 0.8 and share(designs.ordinary) < 0.2


def test_a_large_batch_on_few_clusters_is_warned_of_its_tail():
    rng = np.random.default_rng(0)
    ids = np.arange(120) // 4
    design = sg.Design(1.0 * (ids[:, None] % 3 == 0), ids)
    Y = rng.normal(size=(120, 200))
    assert "se='kc'" in warnings_of(lambda: design.fit_many(Y))[1][0]
    assert not warnings_of(lambda: design.fit_many(Y, se="kc"))[1]


def test_an_arm_does_not_seem_to_follow_a_covariate_of_the_cluster():
    for run in range(20):
        data = designs.age_at_entry(np.random.default_rng([32, run])).data.assign(
            arm=lambda d: d.id % 2
        )
        ours, plain = (
            sg.gee(f"y ~ x + arm + ps(t{given})", data, groups="id", cov="exchangeable")
            for given in ("", ", penalty='reml'")
        )
        assert ours.edf["ps(t)"] <= plain.edf["ps(t)"]
