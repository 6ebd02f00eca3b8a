import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.optimize import minimize

import semigee as sg
from semigee._engine.choosing import fold_labels
from tests.reference import gee as reference
from tests.support import panel, within_monte_carlo


def held_out_error(U, data, folds, precision, penalty=0.0):
    y, total = data.y.to_numpy(), 0.0
    for fold in np.unique(folds):
        kept, out = folds != fold, folds == fold
        weighted = U[kept].T @ precision[np.ix_(kept, kept)]
        error = y[out] - U[out] @ np.linalg.solve(weighted @ U[kept] + penalty, weighted @ y[kept])
        total += error @ precision[np.ix_(out, out)] @ error
    return total / len(y)


def exchangeable_precision(data, rho):
    blocks = (
        reference.correlation("exchangeable", own, rho=rho) for own in reference.clusters(data.id)
    )
    return np.linalg.inv(block_diag(*blocks))


@pytest.mark.parametrize("folds", [5, 3, "loo"])
@pytest.mark.parametrize("rho", [0, 0.4])
def test_knot_scores_equal_refitting_each_fold(data, folds, rho):
    fit = sg.gee(
        "y ~ x + s(t, max_knots=6)",
        data,
        groups="id",
        cov=sg.cov.Exchangeable(rho),
        folds=folds,
        seed=3,
    )
    labels = data.id.to_numpy() if folds == "loo" else fold_labels(60, folds, 3)[data.id]
    precision = exchangeable_precision(data, rho)
    expected = [
        held_out_error(np.c_[data.x, reference.splines(data.t, k)], data, labels, precision)
        for k in range(7)
    ]
    np.testing.assert_allclose(fit.cv_scores["s(t)"]["score"], expected, rtol=1e-6)
    assert len(fit.knots["s(t)"]) == np.argmin(expected)


def test_scores_on_data_of_many_chunks():
    data = panel(6000)
    fit, labels = (
        sg.gee("y ~ x + s(t, max_knots=1)", data, groups="id", folds=5),
        fold_labels(6000, 5, 0)[data.id],
    )
    U, total = np.c_[data.x, reference.splines(data.t, 1)], 0
    for fold in range(5):
        beta = np.linalg.lstsq(U[labels != fold], data.y[labels != fold], rcond=None)[0]
        total += np.square(data.y - U @ beta)[labels == fold].sum()
    assert fit.cv_scores["s(t)"]["score"][1] == pytest.approx(total / len(data), rel=1e-7)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_each_smooth_gets_its_own_count(family):
    data, rng = panel(500), np.random.default_rng(0)
    eta = np.sin(18 * data.t) + data.z
    data["y"] = eta + data.e / 2 if family == "gaussian" else rng.poisson(np.exp(eta))
    fit = sg.gee("y ~ s(t) + s(z)", data, groups="id", family=family)
    assert len(fit.knots["s(t)"]) >= 5 > len(fit.knots["s(z)"])


def test_folds_follow_the_seed_and_not_the_row_order(data):
    def scores(frame, seed):
        return sg.gee("y ~ x + s(t)", frame, groups="id", folds=5, seed=seed).cv_scores["s(t)"][
            "score"
        ]

    np.testing.assert_allclose(scores(data.sample(frac=1, random_state=0), 1), scores(data, 1))
    assert not np.allclose(scores(data, 2), scores(data, 1))


def test_a_level_in_one_cluster_does_not_spoil_the_choice():
    data = panel(200).assign(y=lambda d: np.sin(14 * d.t) + d.e / 3, rare=lambda d: d.id == 3)
    for folds in (5, "loo"):
        with pytest.warns(sg.InferenceWarning, match="one cluster only"):
            assert len(sg.gee("y ~ rare + s(t)", data, groups="id", folds=folds).knots["s(t)"]) >= 3


def second_differences(data, count):
    """Second divided differences of the coefficients, at the Greville points, per knot spacing."""
    knots = np.r_[[0] * 3, np.arange(count + 2), [count + 1] * 3]
    greville = (knots[1:-3] + knots[2:-2] + knots[3:-1]) / 3
    slopes = np.diff(np.eye(count + 4), axis=0) / np.diff(greville)[:, None]
    return np.diff(slopes, axis=0) * 2 / (knots[4:-2] - knots[2:-4])[:, None]


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_p_spline_solves_the_penalized_equations(data, family):
    data["y"] = np.round(np.exp(data.y / 2))
    fit = sg.gee(
        "y ~ x + ps(t, knots=8, penalty=3.0)",
        data,
        groups="id",
        family=family,
        cov="exchangeable",
        ddof=0,
    )
    U, D = np.c_[data.x, reference.splines(data.t, 8, uniform=True)], second_differences(data, 8)
    penalty, link = block_diag(0, 3 * D.T @ D), "log" if family == "poisson" else "identity"
    dense = reference.gee(
        U, data.y, data.id, None, family, link, "exchangeable", penalty=penalty, ddof=0
    )
    np.testing.assert_allclose(fit.fittedvalues, dense.mu, rtol=1e-6)
    assert fit.bse["x"] ** 2 == pytest.approx(dense.robust[0, 0], rel=1e-6)
    assert fit.edf["ps(t)"] == pytest.approx(np.trace(dense.bread @ dense.H) - 2, rel=1e-6)
    covariance = dense.robust + dense.scale * dense.bread @ penalty @ dense.bread
    np.testing.assert_allclose(
        fit.predict_interval(data, scale="link")["se"] ** 2,
        np.diag(U @ covariance @ U.T),
        rtol=1e-6,
    )


@pytest.mark.parametrize("folds", [5, "loo"])
def test_penalty_scores_equal_refitting_each_fold(data, folds):
    fit = sg.gee("y ~ x + ps(t, knots=8)", data, groups="id", folds=folds)
    U, D = np.c_[data.x, reference.splines(data.t, 8, uniform=True)], second_differences(data, 8)
    labels = data.id.to_numpy() if folds == "loo" else fold_labels(60, 5, 0)[data.id]
    table = fit.cv_scores["ps(t)"]
    for weight, score in table.to_numpy()[6:16:3]:
        assert score == pytest.approx(
            held_out_error(U, data, labels, np.eye(len(U)), block_diag(0, weight * D.T @ D)),
            rel=1e-5,
        )
    assert 0.5 < fit.penalties["ps(t)"] / table["penalty"][table["score"].idxmin()] < 2


def test_a_huge_penalty_leaves_a_line(data):
    stiff, line = (
        sg.gee(f, data, groups="id")
        for f in ("y ~ ps(t, penalty=1e9, placement='quantile')", "y ~ t")
    )
    np.testing.assert_allclose(stiff.fittedvalues, line.fittedvalues, atol=1e-5)


def test_each_level_and_term_gets_its_own_penalty():
    data = panel(600).assign(y=lambda d: np.sin(12 * d.t) * (d.arm == "b") + d.x * d.z + d.e / 3)
    fit = sg.gee("y ~ arm + ps(t, by=arm) + ps(z, by=x)", data, groups="id", cov="exchangeable")
    assert fit.edf["ps(t, by=arm)[b]"] > 7 > fit.edf["ps(t, by=arm)[a]"]
    np.testing.assert_allclose(
        fit.smooth("ps(z, by=x)", [0.2, 0.8])["estimate"], [0.2, 0.8], atol=0.05
    )


@pytest.mark.slow
@pytest.mark.simulation
def test_p_splines_beat_knot_selection_and_their_bands_cover():
    at, errors, covered = np.linspace(0.02, 0.98, 49), [], []
    for seed in range(1000):
        data = sg.simulate.huang_zhang_zhou(seed=seed)
        fits = [
            sg.gee(f"y ~ x1 + x2 + {term}", data, groups="id", cov="exchangeable")
            for term in ("ps(t)", "s(t)")
        ]
        inside = at[(at > data.t.min()) & (at < data.t.max())]
        tables, truth = [fit.smooth(at=inside, intercept=True) for fit in fits], np.sin(8 * inside)
        errors.append([np.mean((table["estimate"] - truth) ** 2) for table in tables])
        covered.append(np.mean((tables[0]["lower"] < truth) & (truth < tables[0]["upper"])))
    penalized, selected = np.mean(errors, axis=0)
    assert penalized < selected and within_monte_carlo(covered, 0.95)


def test_knot_sensitivity_refits(data):
    options = {"groups": "id", "cov": "exchangeable"}
    table = sg.gee("y ~ x + s(t) + s(z, knots=1)", data, **options).knot_sensitivity(
        [0, 4], term="s(t)"
    )
    direct = sg.gee("y ~ x + s(t, knots=4) + s(z, knots=1)", data, **options)
    np.testing.assert_allclose(table.loc[4], [*direct.params, *direct.bse])


def test_searched_knots_do_not_separate_rare_events():
    reduced = 0
    for seed in range(100):
        rng, n = np.random.default_rng(seed), 300 if seed % 2 else 1200
        t = rng.random(n)
        y = rng.logistic(size=n) < (
            2.5 * np.sin(9 * t) - 4.2 if seed % 2 else 7 * np.sin(9 * t) - 7
        )
        data = {"id": np.arange(n) // 3, "t": t, "y": y}
        fit = sg.gee("y ~ s(t)", data, groups="id", family="binomial")
        assert fit.converged
        reduced += "fewer were used" in fit.summary()
    assert reduced


@pytest.mark.parametrize("terms", ["ps(t)", "ps(t) + ps(z)", "te(t, z)"])
def test_penalties_minimize_the_dense_restricted_likelihood(terms):
    data = panel(120)
    data["y"] += np.sin(2 * data.z) * (1 + data.t)
    fit = sg.gee(f"y ~ x + {terms}", data, groups="id", cov=sg.cov.Exchangeable(0.4))
    basis, rows = fit._model.basis, fit._model.data.rows()
    U, y = basis.columns(rows).dense(0, len(rows)), rows.response
    precision = exchangeable_precision(data.sort_values("id", kind="stable"), 0.4)
    rank = np.linalg.matrix_rank(basis.penalty(), hermitian=True)

    def criterion(logs):
        penalty = basis.penalty(dict(zip(fit.penalties, np.exp(logs))))
        full, score = U.T @ precision @ U + penalty, U.T @ precision @ y
        squares = y @ precision @ y - score @ np.linalg.solve(full, score)
        prior = np.log(np.linalg.eigvalsh(penalty)[-rank:]).sum()
        return (len(y) - basis.width + rank) * np.log(squares) + np.linalg.slogdet(full)[1] - prior

    chosen = np.log(list(fit.penalties.values()))
    best = minimize(criterion, chosen + 1, method="Nelder-Mead", options={"xatol": 1e-5})
    # Several weights take turns until the criterion moves by less than 0.02.
    assert criterion(chosen) - best.fun < (1e-6 if len(chosen) == 1 else 0.02)
    np.testing.assert_allclose(chosen, best.x, atol=1e-3 if len(chosen) == 1 else 0.3)
