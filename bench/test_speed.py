"""Suites for `pytest bench`, to compare one commit with another. They time, and check answers."""

import numpy as np
import pandas as pd
import pytest

import semigee as sg

from . import everyday
from .workloads import GAUSSIAN, SMALL, WORKLOADS


@pytest.mark.parametrize("threads", [1, None])
@pytest.mark.parametrize("work", WORKLOADS, ids=lambda work: work.label)
def test_whole_call(benchmark, work, threads):
    slopes, errors = benchmark(work.run, work.arrays(), threads)
    assert np.all(np.abs(slopes - 0.2) < 0.05 + 4 * errors)


@pytest.fixture(scope="module")
def data():
    return sg.simulate.fan_huang_li(1000)


CALLS = {
    "knots": (sg.gee, "s(t)", {"cov": "exchangeable"}),
    "penalty": (sg.gee, "ps(t)", {"cov": "exchangeable"}),
    "quasi-likelihood": (sg.gee, "s(t, knots=4)", {"cov": "arma11"}),
    "kc": (sg.gee, "s(t, knots=4)", {"se": "kc"}),
    "bootstrap": (sg.gee, "s(t, knots=4)", {"se": "bootstrap"}),
    "mean_covariance": (sg.mean_covariance, "s(t)", {}),
    "profile_wls": (sg.profile_wls, "s(t)", {"cov": "arma11"}),
    "profile_kernel": (sg.profile_kernel, "s(t)", {"cov": "exchangeable"}),
}


@pytest.mark.parametrize("case", CALLS)
def test_formula_call(benchmark, data, case):
    function, smooth, options = CALLS[case]
    formula = f"y ~ z1 + z2 + {smooth} + s(t, by=x)"
    table = benchmark(lambda: function(formula, data, groups="id", time="t", **options).tidy())
    np.testing.assert_allclose(table["estimate"][["z1", "z2"]], [1, 2], atol=0.08)


@pytest.mark.parametrize("then", [sg.Fit.tidy, sg.Fit.summary], ids=["table", "summary"])
@pytest.mark.parametrize("term", ["g3 + s(t, knots=8)", "ps(t)"])
def test_small_call(benchmark, term, then):
    small = everyday.frame(SMALL)

    def run():
        fit = sg.gee(f"y ~ x1 + x2 + {term}", small, groups="id", cov="exchangeable")
        then(fit)
        return fit.params["x1"], fit.bse["x1"]

    slope, error = benchmark(run)
    assert abs(slope - 0.2) < 4 * error


def test_scan(benchmark, data):
    fit = sg.gee("y ~ z1 + z2 + s(t, knots=4)", data, groups="id", cov="exchangeable")
    scan = benchmark(fit.scan, np.random.default_rng(0).normal(size=(len(data), 1000)))
    assert 0.02 < np.mean(scan.pvalues < 0.05) < 0.08


@pytest.fixture(scope="module")
def visits():
    return everyday.frame(GAUSSIAN._replace(n_clusters=10_000)).assign(
        a=lambda d: d.x5.rank(pct=True)
    )


def _summary(fit):
    return fit.summary()


ANALYSES = {
    "summary": ("ps(t) + ps(a)", {}, _summary),
    "surface": ("te(t, a)", {}, _summary),
    "bands": ("ps(t)", {"se": "kc"}, lambda fit: fit.smooth(simultaneous=True)),
    "means": (
        "g3 * g5 + s(t, knots=8)",
        {"cov": "exchangeable"},
        lambda fit: fit.marginal_means(["g3", "g5"]).tidy(),
    ),
    "bootstrap": ("s(t, knots=8)", {"cov": "exchangeable"}, lambda fit: fit.tidy(se="bootstrap")),
    "wide factor": ("s(t, knots=8) + g3000", {}, sg.Fit.tidy),
    "absorbed": ("s(t, knots=8) | g3000", {}, sg.Fit.tidy),
    "two absorbed": ("s(t, knots=8) | g3000 + g300", {}, sg.Fit.tidy),
    "two-way": ("s(t, knots=8)", {"crossed_groups": "g300"}, sg.Fit.tidy),
}


@pytest.mark.parametrize("case", ANALYSES)
def test_whole_analysis(benchmark, visits, case):
    terms, options, then = ANALYSES[case]

    def run():
        fit = sg.gee(f"y ~ x1 + x2 + x3 + x4 + {terms}", visits, groups="id", **options)
        then(fit)
        return fit.params["x1"]

    assert benchmark(run) == pytest.approx(0.2, abs=0.05)


def _events(visits):
    return visits.assign(y=visits.y > visits.y.median())


def _categories(visits):
    return visits.assign(y=pd.qcut(visits.y, 5, labels=False))


def _text_ids(visits):
    return visits.assign(id="P" + visits.id.astype(str)).sample(frac=1, random_state=0)


def _partitions(visits):
    return pytest.importorskip("dask.dataframe").from_pandas(visits, 10).persist()


FITS = {
    "profile_wls": (sg.profile_wls, "s(t)", {"time": "t", "cov": "arma11"}, pd.DataFrame),
    "profile_kernel": (sg.profile_kernel, "s(t)", {"family": "binomial"}, _events),
    "mean_covariance": (sg.mean_covariance, "s(t)", {"time": "t"}, pd.DataFrame),
    "ordinal": (sg.gee, "s(t, knots=8)", {"family": "ordinal", "cov": "uniform"}, _categories),
    "text ids": (sg.gee, "s(t, knots=8)", {}, _text_ids),
    "dask": (sg.gee, "ps(t)", {"family": "binomial"}, lambda each: _partitions(_events(each))),
}


@pytest.mark.parametrize("case", FITS)
def test_other_fits(benchmark, visits, case):
    estimator, term, options, prepared = FITS[case]
    data = prepared(visits)

    def run():
        fit = estimator(f"y ~ x1 + x2 + x3 + x4 + {term}", data, groups="id", **options)
        return fit.params["x1"] / fit.bse["x1"]

    assert benchmark(run) > 10


@pytest.mark.parametrize("term", ["s(t, knots=8)", "s(t)", "ps(t)"])
@pytest.mark.parametrize("tests", [False, True])
def test_batch(benchmark, term, tests):
    small = everyday.frame(SMALL)
    noise = np.random.default_rng(0).normal(size=(len(small), 1000))
    both = small.join(pd.DataFrame(small[["y"]].to_numpy() + noise).add_prefix("r"))
    names = list(both.filter(regex="^r"))
    table = benchmark(
        sg.gee_many, f"~ x1 + {term}", both, names, groups="id", cov="exchangeable", tests=tests
    )
    assert (table.status == "converged").all()
