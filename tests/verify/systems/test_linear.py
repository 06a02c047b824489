import math

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

from verify.errors import InputError
from verify.systems.linear import lqr, lyapunov, spectral_radius, unstabilisable_mode, zero_order_hold

ONE = np.eye(1)


def units(rng, n):
    return 10.0 ** rng.choice([-6, -2, 0, 3, 6], n)


def chain(n, dt=1.0):
    """n integrators in series, sampled exactly."""
    full = sum(np.eye(n + 1, k=k) * dt**k / math.factorial(k) for k in range(n + 1))
    return full[:n, :n], full[:n, n:]


def disguise(rng, A, B):
    """The same plant in rotated states, then in wild units."""
    U = np.linalg.qr(rng.normal(size=A.shape))[0]
    d = units(rng, len(A))
    return U @ A @ U.T * d[:, None] / d, U @ B * d[:, None] * units(rng, B.shape[1])


def assert_close(found, wanted, tolerance):
    assert_allclose(found, wanted, rtol=0, atol=tolerance * np.abs(wanted).max())


def test_spectral_radius_of_a_complex_pair():
    assert spectral_radius(np.array([[0.3, 0.4e12], [-0.4e-12, 0.3]])) == pytest.approx(0.5)


def test_sampling_an_integrator_chain():
    A, B = zero_order_hold(np.eye(5, k=1), np.eye(5)[:, 4:], 0.3)
    assert_allclose(np.hstack([A, B]), np.hstack(chain(5, 0.3)), rtol=1e-14)


@pytest.mark.parametrize("seed", range(5))
def test_sampling_matches_the_exponential_in_any_units(seed):
    rng = np.random.default_rng(seed)
    A, B, d = rng.normal(size=(5, 5)), rng.normal(size=(5, 2)), units(rng, 5)
    wanted = scipy.linalg.expm(1.5 * np.block([[A, B], [np.zeros((2, 7))]]))[:5]
    Ad, Bd = zero_order_hold(A * d[:, None] / d, B * d[:, None], 1.5)
    assert_close(np.hstack([Ad * d, Bd]) / d[:, None], wanted, 1e-12)


def test_sampling_keeps_a_slow_mode_beside_a_fast_one():
    A, B = zero_order_hold(np.diag([-1e9, -1e-3]), np.ones((2, 1)), 1.0)
    assert_allclose(np.diag(A), [0, math.exp(-1e-3)], atol=1e-15)
    assert_allclose(B[:, 0], [1e-9, -1e3 * math.expm1(-1e-3)], rtol=1e-13)


def test_sampling_that_overflows_is_refused():
    with pytest.raises(InputError, match="overflows"):
        zero_order_hold(ONE, ONE, 1e4)


@pytest.mark.parametrize("seed", range(5))
def test_lyapunov_in_any_units(seed):
    rng = np.random.default_rng(seed)
    A, C, d = rng.normal(size=(6, 6)), rng.normal(size=(2, 6)), units(rng, 6)
    A *= 0.95 / spectral_radius(A)
    P = lyapunov(A * d / d[:, None], C.T @ C * np.outer(d, d))
    assert_close(P / np.outer(d, d), scipy.linalg.solve_discrete_lyapunov(A.T, C.T @ C), 1e-12)


def test_lyapunov_of_a_companion_form():
    A = scipy.linalg.companion(np.poly([0.9] * 6))
    row, wanted = np.eye(6)[:1], np.zeros((6, 6))
    for _ in range(1000):
        wanted, row = wanted + row.T @ row, row @ A
    assert_close(lyapunov(A, np.diag([1.0, 0, 0, 0, 0, 0])), wanted, 1e-7)


@pytest.mark.parametrize("n", [2, 3, 4, 6])
@pytest.mark.parametrize("seed", range(5))
def test_an_integrator_chain_must_be_driven_from_its_end(n, seed):
    rng = np.random.default_rng(seed)
    A, B = chain(n)
    assert unstabilisable_mode(*disguise(rng, A, B)) is None
    assert unstabilisable_mode(*chain(n, 1e-4)) is None
    for state in range(n - 1):
        assert unstabilisable_mode(*disguise(rng, A, np.eye(n)[:, [state]])) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("seed", range(5))
def test_a_repeated_mode_needs_two_inputs(seed):
    rng = np.random.default_rng(seed)
    A, B = np.diag([1.2, 1.2, 0.5]), rng.normal(size=(3, 2))
    assert unstabilisable_mode(*disguise(rng, A, B)) is None
    assert unstabilisable_mode(*disguise(rng, A, B[:, :1])) == pytest.approx(1.2)


def test_only_lasting_modes_need_an_input():
    B = np.array([[0.0], [0.0], [1.0]])
    rotation = np.array([[0.6, 0.8], [-0.8, 0.6]])
    assert unstabilisable_mode(scipy.linalg.block_diag(0.999 * rotation, 2), B) is None
    assert unstabilisable_mode(scipy.linalg.block_diag(rotation, 2), B) == pytest.approx(0.6 + 0.8j)
    assert unstabilisable_mode(ONE, 0 * ONE) == 1


@pytest.mark.parametrize("seed", range(20))
def test_lqr_matches_scipy_in_any_units(seed):
    rng = np.random.default_rng(seed)
    A, B, root = 0.6 * rng.normal(size=(5, 5)), rng.normal(size=(5, 2)), rng.normal(size=(4, 7))
    A[:, 0] *= seed % 2
    cost = root.T @ root
    Q, R, N = cost[:5, :5], cost[5:, 5:], cost[:5, 5:]
    wanted = scipy.linalg.solve_discrete_are(A, B, Q, R, s=N)
    d, e, c = units(rng, 5), units(rng, 2), units(rng, 1)
    weights = c * Q * np.outer(d, d), c * R * np.outer(e, e), c * N * np.outer(d, e)
    K, P = lqr(A * d / d[:, None], B * e / d[:, None], *weights)
    assert_close(P / np.outer(d, d) / c, wanted, 1e-11)
    assert_close(K * e[:, None] / d, np.linalg.solve(R + B.T @ wanted @ B, B.T @ wanted @ A + N.T), 1e-11)


@pytest.mark.parametrize("seed", range(5))
def test_with_no_state_cost_unstable_poles_are_mirrored(seed):
    A, B = disguise(np.random.default_rng(seed), np.diag([2.0, -1.25, 0.3]), np.ones((3, 1)))
    K, _ = lqr(A, B, np.zeros((3, 3)), ONE)
    assert_allclose(np.sort(np.linalg.eigvals(A - B @ K)), [-0.8, 0.3, 0.5], atol=1e-11)


def test_with_no_state_cost_a_stable_plant_is_left_alone():
    assert_allclose(lqr(0.5 * ONE, ONE, 0 * ONE, ONE), 0)


def test_free_input_gives_deadbeat_control():
    K, P = lqr(2 * ONE, ONE, 3 * ONE, 0 * ONE)
    assert_allclose([K.item(), P.item()], [2, 3])


def test_singular_input_weight():
    A, B = chain(3, 0.5)
    _, P = lqr(A, B, np.eye(3), 0 * ONE)
    assert_close(P, scipy.linalg.solve_discrete_are(A, B, np.eye(3), 0 * ONE), 1e-11)


def test_a_faint_weight_on_an_integrator_is_enough():
    _, P = lqr(ONE, ONE, 1e-12 * ONE, ONE)
    assert P.item() == pytest.approx((1e-12 + math.sqrt(1e-24 + 4e-12)) / 2, rel=1e-9)


def test_weights_are_symmetrised():
    A, B = chain(2)
    assert_allclose(lqr(A, B, np.array([[1.0, 1], [-1, 1]]), ONE)[0], lqr(A, B, np.eye(2), ONE)[0])


@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        ((ONE, ONE, 0 * ONE, ONE), "unit circle"),
        ((*chain(2), np.diag([0.0, 1.0]), ONE), "unit circle"),
        ((2 * ONE, ONE, ONE, ONE, ONE), "unit circle"),
        # The sampled double integrator has a zero at -1, which a free input would cancel.
        ((*chain(2), np.diag([1.0, 0.0]), 0 * ONE), "unit circle"),
        ((2 * ONE, 0 * ONE, ONE, ONE), "not stabilisable"),
        ((0.5 * ONE, np.ones((1, 2)), ONE, np.zeros((2, 2))), "not unique"),
    ],
)
def test_no_stabilising_solution(problem, cause):
    with pytest.raises(InputError, match=cause):
        lqr(*problem)
