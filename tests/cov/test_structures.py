import dataclasses

import numpy as np
import pytest

import semigee as sg
from semigee._data.columns.containers import as_column
from semigee._data.reading.reader import group
from semigee.cov._structure import read_covariance
from tests.reference import gee as reference
from tests.support import panel

RSM = {"noise": 0.7, "intercept": 0.5, "serial": 1.3, "decay": 0.4}
TABLE = reference.correlation("arma11", np.arange(7.0) ** 1.3, gamma=0.9, rho=0.7)


def by_name(name, **params):
    return lambda times: reference.correlation(name, times, **params)


def toeplitz(times):
    lags = np.abs(np.subtract.outer(times, times)).astype(int)
    return np.array([1, 0.4, 0.2, 0, 0, 0, 0])[lags]


def at_visits(times):
    return TABLE[np.ix_(times.astype(int), times.astype(int))]


def mixed(times):
    return 0.3 * by_name("exchangeable", rho=0.5)(times) + 0.7 * by_name("ar1", rho=0.6)(times)


# The structure, its matrix, and the times to try it on: "tied" has ties, and "visit" has gaps.
CASES = {
    "independence": (sg.cov.Independence(), by_name("independence"), "tied"),
    "exchangeable": (sg.cov.Exchangeable(0.4), by_name("exchangeable", rho=0.4), "tied"),
    "negative exchangeable": (sg.cov.Exchangeable(-0.15), by_name("exchangeable", rho=-0.15), "t"),
    "ar1": (sg.cov.AR1(0.2), by_name("ar1", rho=0.2), "t"),
    "negative ar1": (sg.cov.AR1(-0.6), by_name("ar1", rho=-0.6), "visit"),
    "arma11": (sg.cov.ARMA11(0.8, 0.6), by_name("arma11", gamma=0.8, rho=0.6), "tied"),
    "arma11 without memory": (sg.cov.ARMA11(0.8, 0), by_name("arma11", gamma=0.8, rho=0.0), "tied"),
    "rsm": (sg.cov.RSM(**RSM), by_name("rsm", **RSM), "tied"),
    "stationary": (sg.cov.Stationary([0.4, 0.2]), toeplitz, "visit"),
    "unstructured": (sg.cov.Unstructured(TABLE), at_visits, "visit"),
    "mixture": (
        sg.cov.Mixture([sg.cov.Exchangeable(0.5), sg.cov.AR1(0.6)], [0.3, 0.7]),
        mixed,
        "tied",
    ),
    "fixed matrix": (sg.cov.Fixed(TABLE), at_visits, "visit"),
    "fixed function": (sg.cov.Fixed(mixed), mixed, "tied"),
}


@pytest.fixture(scope="module")
def data():
    return panel().assign(tied=lambda d: d.visit // 2)


@pytest.mark.parametrize("case", CASES)
def test_whitening_agrees_with_dense_cholesky(data, case):
    structure, matrix, time = CASES[case]
    times, values = data[time].to_numpy(float), data[["x", "y", "z"]].to_numpy().copy(order="C")
    whitener = read_covariance(structure).whitener(group(as_column("id", data.id), times)[0])
    white, solved = whitener.apply(values), whitener.apply(values, inverse=True)
    determinant = squares = 0
    for own in reference.clusters(data.id):
        factor = np.linalg.cholesky(matrix(times[own]))
        dense = np.linalg.solve(factor, values[own])
        np.testing.assert_allclose(white[own].T @ white[own], dense.T @ dense, atol=1e-10)
        np.testing.assert_allclose(solved[own], np.linalg.solve(factor.T, dense), atol=1e-10)
        np.testing.assert_allclose(
            structure.matrix(times[own][::-1]), matrix(times[own][::-1]), atol=1e-14
        )
        determinant += 2 * np.log(factor.diagonal()).sum()
        squares += dense[:, 0] @ dense[:, 0]
    np.testing.assert_allclose(
        whitener.likelihood(values[:, 0].copy()), [determinant, squares], atol=1e-9
    )


@pytest.mark.parametrize("case", CASES)
def test_fits_agree_with_the_reference(data, case):
    structure, matrix, time = CASES[case]
    fit = sg.gee("y ~ x + s(z, knots=2)", data, groups="id", time=time, cov=structure)
    times, U = (
        data[time].to_numpy(float),
        np.c_[np.ones(len(data)), data.x, reference.centred(data.z, 2)],
    )
    dense = reference.gee(U, data.y, data.id, cov=lambda own: matrix(times[own]))
    np.testing.assert_allclose(fit.params, dense.beta[:2], rtol=1e-8)
    np.testing.assert_allclose(fit.cov_params(), dense.robust[:2, :2], rtol=1e-8)
    assert fit.cov == structure


def test_a_fixed_covariance_carries_its_variances(data):
    sd = 1 + np.arange(7) / 3
    fit = sg.gee(
        "y ~ x", data, groups="id", time="visit", cov=sg.cov.Fixed(sd * TABLE * sd[:, None])
    )
    times, U = data.visit.to_numpy(), np.c_[np.ones(len(data)), data.x]
    dense = reference.gee(
        U, data.y, data.id, cov=lambda own: at_visits(times[own]), weights=sd[times] ** -2
    )
    np.testing.assert_allclose(fit.cov_params("model"), dense.model, rtol=1e-8)
    own = times[data.id == 0]
    np.testing.assert_allclose(
        fit.covariance_matrix(0), fit.scale * sd[own] * at_visits(own) * sd[own, None]
    )


def test_rsm_variances_are_in_the_units_of_the_response(data):
    fit = sg.gee("y ~ x", data, groups="id", time="t", cov=sg.cov.RSM(**RSM))
    assert fit.scale == pytest.approx(2.5)


def test_structures_are_immutable():
    with pytest.raises(dataclasses.FrozenInstanceError):
        sg.cov.AR1(0.5).rho = 0.1
    source = TABLE.copy()
    structure = sg.cov.Fixed(source)
    source[:] = 0
    assert structure == sg.cov.Fixed(TABLE)


@pytest.mark.parametrize(
    "build",
    [
        lambda: sg.cov.AR1(1.0),
        lambda: sg.cov.Exchangeable("0.5"),
        lambda: sg.cov.ARMA11(1.2),
        lambda: sg.cov.RSM(noise=-1),
        lambda: sg.cov.Stationary(0),
        lambda: sg.cov.Mixture(["ar1"]),
        lambda: sg.cov.Mixture(["ar1", "exchangeable"], [0.5, 0.6]),
        lambda: sg.cov.Fixed([[1, 0.5], [0.2, 1]]),
        lambda: sg.cov.Unstructured([[2, 0.5], [0.5, 1]]),
        lambda: sg.cov.AR1().matrix([0, 1]),
    ],
)
def test_impossible_parameters_are_refused(build):
    with pytest.raises(sg.OptionError):
        build()


@pytest.mark.parametrize("cov", [sg.cov.Exchangeable(-0.5), sg.cov.Stationary([0.9])])
def test_a_fixed_structure_must_be_positive_definite(data, cov):
    with pytest.raises(sg.DataError, match="not positive definite"):
        sg.gee("y ~ x", data, groups="id", time="visit", cov=cov)
