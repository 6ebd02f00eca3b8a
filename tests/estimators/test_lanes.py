"""The ways in which the core fits many responses, each against the single fit."""

import numpy as np
import pytest

import semigee as sg
from semigee._estimators.batch import choices
from semigee._estimators.batch.compiled import CompiledBatch
from semigee._estimators.batch.design import prepared_of
from semigee._estimators.batch.fitting import BatchFitter
from tests.support import allowing

pytestmark = pytest.mark.filterwarnings("ignore::semigee.SemigeeWarning")


def study(family, smooth, count=19, **roles):
    """Unequal clusters, and a count of responses that leaves the last lanes idle."""
    rng = np.random.default_rng(3)
    ids = np.repeat(np.arange(90), rng.integers(1, 8, 90))
    n = len(ids)
    t, x = rng.random(n), rng.normal(size=(n, 2))
    time = np.arange(n) + 0.7 * rng.random(n)
    noise = [
        sg.simulate.correlated_normal(ids, sg.cov.ARMA11(0.7, 0.7), time=time, seed=rng)
        for _ in range(count)
    ]
    latent = np.column_stack(noise) + np.outer(np.sin(5 * t), rng.random(count)) + 0.3 * x[:, :1]
    responses = {
        "gaussian": latent + 1e4,
        "binomial": 1.0 * (latent > 0),
        "poisson": rng.poisson(np.exp(0.5 * latent)),
        "gamma": np.exp(0.3 * latent + 1),
    }[family]
    given = {name: rng.uniform(0.5, 1, n) for name in roles}
    return sg.Design(x, ids, [sg.Smooth(t, **smooth)], time, **given), np.array(
        responses, dtype=float
    )


def check_columns(design, responses, monkeypatch, **options):
    with monkeypatch.context() as patch:
        patch.delattr(BatchFitter, "_one_by_one")
        batch = design.fit_many(responses, **options)
    for k, y in enumerate(responses.T):
        fit = design.fit(y, **options)
        np.testing.assert_allclose(batch.params[k], fit.estimates, rtol=0, atol=1e-7)
        np.testing.assert_allclose(batch.bse[k], fit.standard_errors, rtol=1e-7)
        np.testing.assert_allclose(batch.pvalues[k], fit.pvalues, atol=1e-7)
        np.testing.assert_allclose(batch.scale[k], fit.scale, rtol=1e-7)


@pytest.mark.parametrize("roles", [{}, {"weights": True, "offset": True}])
@pytest.mark.parametrize("cov", ["independence", "exchangeable", sg.cov.Exchangeable(0.3)])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "gamma"])
def test_lanes(family, cov, roles, monkeypatch):
    link = "log" if family == "gamma" else None
    check_columns(
        *study(family, {"knots": 4}, **roles), monkeypatch, family=family, link=link, cov=cov
    )


@pytest.mark.parametrize("se", ["robust", "model", "kc"])
@pytest.mark.parametrize("cov", ["independence", "exchangeable", "ar1"])
def test_a_penalty_for_each_response(cov, se, monkeypatch):
    check_columns(
        *study("gaussian", {"penalized": True}, weights=True), monkeypatch, cov=cov, se=se
    )


@pytest.mark.parametrize("cov", ["independence", "exchangeable", sg.cov.Exchangeable(-0.1)])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_counts_of_knots_score_side_by_side_as_in_a_single_fit(family, cov, monkeypatch):
    design, responses = study(family, {}, 11, weights=True)
    found, scored = [], choices.left_out_scores

    def recording(*args):
        found.append(scored(*args))
        return found[-1]

    monkeypatch.setattr(choices, "left_out_scores", recording)
    design.fit_many(responses, family=family, cov=cov, threads=1)
    ((scores, _, n_together),) = found
    assert n_together == scores.size
    for y, own in zip(responses.T, scores.T):
        (table,) = design.fit(y, family=family, cov=cov).cv_scores.values()
        np.testing.assert_allclose(own[: len(table)], table.score, rtol=1e-6)


@pytest.mark.parametrize("roles", [{}, {"weights": True, "offset": True}], ids=["", "roles"])
@pytest.mark.parametrize("smooth", [{"penalized": True}, {}], ids=["ps", "s"])
@pytest.mark.parametrize("cov", ["independence", "exchangeable", "ar1"])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_the_core_chooses_as_the_single_fit_does(family, cov, smooth, roles, monkeypatch):
    design, responses = study(family, smooth, 10, **roles)
    with allowing(sg.BoundaryWarning):
        check_columns(design, responses, monkeypatch, family=family, cov=cov)


@pytest.mark.parametrize("smooth", [{"knots": 4}, {"penalized": True}], ids=str)
@pytest.mark.parametrize("cov", ["independence", "exchangeable"])
def test_linear_lanes_leave_odd_responses_to_the_solver(cov, smooth, monkeypatch):
    design, responses = study("gaussian", smooth, offset=True)
    responses[:, 5] += 1e4 * prepared_of(design).data.rows().x[:, 0]
    made, original = [], CompiledBatch._fits

    def recorded(*arguments, **options):
        made.append(original(*arguments, **options))
        return made[-1]

    monkeypatch.setattr(CompiledBatch, "_fits", recorded)
    responses[5, 3] = np.inf
    batch = design.fit_many(responses, cov=cov, threads=1)
    assert made[0].n_linear == responses.shape[1] - 2
    assert np.flatnonzero(batch.status).tolist() == [3]
    assert batch.bse[5] == pytest.approx(design.fit(responses[:, 5], cov=cov).standard_errors)


@pytest.mark.parametrize("se", ["robust", "model", "kc"])
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_arma_for_each_response(family, se, monkeypatch):
    check_columns(*study(family, {"knots": 3}, 5), monkeypatch, family=family, cov="arma11", se=se)


@pytest.mark.parametrize(
    ("family", "smooth", "cov"),
    [
        ("gaussian", {"knots": 4}, "exchangeable"),
        ("binomial", {"knots": 4}, "exchangeable"),
        ("gaussian", {"penalized": True}, "exchangeable"),
        ("gaussian", {"knots": 4}, "arma11"),
        ("gaussian", {}, "exchangeable"),
        ("binomial", {"penalized": True}, "exchangeable"),
    ],
)
def test_a_column_has_the_same_bits_beside_any_neighbours(family, smooth, cov):
    design, responses = study(family, smooth, 70)
    options = {"family": family, "cov": cov, "progress": False}
    whole = design.fit_many(responses, threads=1, **options)
    spoiled = responses[:, ::-1].copy()
    spoiled[::9, 1], spoiled[:, 4], spoiled[0, 6] = np.nan, 1, np.inf
    mixed, kept = design.fit_many(spoiled, threads=3, **options), np.setdiff1d(range(70), [1, 4, 6])
    assert np.array_equal(mixed.params[kept], whole.params[::-1][kept])
    assert np.array_equal(mixed.bse[kept], whole.bse[::-1][kept])
    assert (mixed.status[[1, 4, 6]] == 0).tolist() == [True, False, False]
    assert np.array_equal(design.fit_many(responses[:, 11:12], **options).bse[0], whole.bse[11])


@pytest.mark.parametrize("has_offset", [False, True])
@pytest.mark.parametrize("is_collinear", [False, True])
def test_clusters_of_one_size_share_a_basis(has_offset, is_collinear, monkeypatch):
    rng = np.random.default_rng(5)
    ids, t, x = np.arange(320) // 4, rng.random(320), rng.normal(size=(320, 2))
    # What the curve leaves of this column has the same spread either way.
    x[:, 1] += (1e3 if is_collinear else 1) * (t - t.mean())
    responses = rng.normal(size=(80, 11))[ids] * np.linspace(0, 3, 11) + rng.normal(size=(320, 11))
    offset = 100 + t if has_offset else None
    design = sg.Design(x, ids, [sg.Smooth(t, knots=4)], offset=offset)
    made, original = [], CompiledBatch._fits
    monkeypatch.setattr(
        CompiledBatch, "_fits", lambda *given: made.append(original(*given)) or made[-1]
    )
    check_columns(design, responses + 1e3, monkeypatch, cov="exchangeable", threads=1)
    assert made[0].n_linear == 11
    assert (type(made[0].linear).__name__ == "BalancedLanes") != is_collinear


def test_events_and_proportions_start_side_by_side_as_they_do_alone():
    rng, ids = np.random.default_rng(0), np.arange(400) // 4
    x = rng.normal(size=(400, 2))
    shares = 1 / (1 + np.exp(-x[:, :1] - rng.normal(size=(400, 20))))
    Y = np.where(np.arange(20) % 3, rng.random(shares.shape) < shares, shares)
    design, options = sg.Design(x, ids), {"family": "binomial", "cov": "exchangeable"}
    batch = design.fit_many(Y, threads=1, **options)
    assert np.array_equal(batch.params[::-1], design.fit_many(Y[:, ::-1], **options).params)
    fits = [design.fit(y, **options) for y in Y.T]
    np.testing.assert_allclose(batch.params, [fit.estimates for fit in fits], atol=1e-8)
    assert batch.n_iter.tolist() == [fit.n_iter for fit in fits]
