import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from numpy.testing import assert_allclose

from verify.errors import InputError
from verify.systems.balancing import balanced_projection


def stable(rng, n):
    A = rng.normal(size=(n, n))
    return 0.9 * A / np.abs(np.linalg.eigvals(A)).max(), rng.normal(size=(n, 2)), rng.normal(size=(2, n))


def disguise(rng, A, B, C, rotate=True):
    U = np.linalg.qr(rng.normal(size=A.shape))[0] if rotate else np.eye(len(A))
    d = 10.0 ** rng.choice([-6, -2, 0, 3, 6], len(A))
    return U @ A @ U.T * d[:, None] / d, U @ B * d[:, None], C @ U.T / d


def reduce(A, B, C, order, **options):
    left, right, hankel = balanced_projection(A, B, C, order, **options)
    assert_allclose(left @ right, np.eye(order), atol=1e-8)
    return (left @ A @ right, left @ B, C @ right), hankel


def markov(A, B, C):
    return np.array([C @ np.linalg.matrix_power(A, k) @ B for k in range(20)])


@pytest.mark.parametrize("seed", range(5))
def test_matches_textbook_balancing_in_any_units(seed):
    rng = np.random.default_rng(seed)
    A, B, C = stable(rng, 7)
    Wc = scipy.linalg.solve_discrete_lyapunov(A, B @ B.T)
    Wo = scipy.linalg.solve_discrete_lyapunov(A.T, C.T @ C)
    squares, T = scipy.linalg.eigh(Wo, np.linalg.inv(Wc))
    left, right = np.linalg.inv(T)[-3:], T[:, -3:]
    model, hankel = reduce(*disguise(rng, A, B, C), 3)
    assert_allclose(hankel, np.sqrt(squares[::-1]), rtol=1e-7)
    assert_allclose(markov(*model), markov(left @ A @ right, left @ B, C @ right), atol=1e-9)


def test_continuous_model_has_equal_diagonal_gramians():
    rng = np.random.default_rng(0)
    A, B, C = stable(rng, 6)
    (A, B, C), hankel = reduce(*disguise(rng, A - np.eye(6), B, C), 4, continuous=True)
    assert_allclose(scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T), np.diag(hankel[:4]), atol=1e-10)
    assert_allclose(scipy.linalg.solve_continuous_lyapunov(A.T, -C.T @ C), np.diag(hankel[:4]), atol=1e-10)


def test_small_hankel_values_are_accurate():
    wanted = 10.0 ** -np.arange(10)
    gains = np.diag(np.sqrt(0.75 * wanted))
    _, hankel = reduce(*disguise(np.random.default_rng(0), 0.5 * np.eye(10), gains, gains), 10)
    assert_allclose(hankel, wanted, rtol=1e-6)


def test_companion_form():
    A, B, C, _ = scipy.signal.tf2ss([1e-6], np.poly([0.9] * 6))
    response = scipy.signal.lfilter([0, 0, 0, 0, 0, 1e-6], np.poly([0.9] * 6), np.eye(800)[0])
    wanted = scipy.linalg.svdvals(scipy.linalg.hankel(response[:400], response[399:]))[:6]
    assert_allclose(reduce(A, B, C, 3)[1], wanted, rtol=1e-5)


@pytest.mark.parametrize("integrators", [1, 2, 3, 4])
@pytest.mark.parametrize("seed", range(5))
def test_lasting_modes_are_kept_whole(integrators, seed):
    rng = np.random.default_rng(seed)
    kept = integrators + 1
    jordan = np.eye(integrators) + 0.1 * np.eye(integrators, k=1)
    lasting = scipy.linalg.block_diag(jordan, -1.1), rng.normal(size=(kept, 2)), rng.normal(size=(2, kept))
    rest = stable(rng, 5)
    whole = scipy.linalg.block_diag(lasting[0], rest[0]), np.vstack([lasting[1], rest[1]])
    plant = disguise(rng, *whole, np.hstack([lasting[2], rest[2]]))
    model, hankel = reduce(*plant, kept + 2)
    assert np.isinf(hankel).sum() == kept
    assert_allclose(markov(*model), markov(*lasting) + markov(*reduce(*rest, 2)[0]), atol=1e-7)
    assert_allclose(markov(*reduce(*plant, kept)[0]), markov(*lasting), atol=1e-7)
    with pytest.raises(InputError, match=f"order: must be at least {kept}"):
        balanced_projection(*plant, kept - 1)


def test_slow_lags_before_an_integrator_are_reduced():
    A = np.diag([0.99] * 8 + [1.0]) + 0.01 * np.eye(9, k=-1)
    plant = disguise(np.random.default_rng(0), A, 0.01 * np.eye(9)[:, :1], np.eye(9)[8:], rotate=False)
    _, hankel = reduce(*plant, 4)
    # Without its integrator 0.01/(z - 1), the plant is minus the sum of the lags' outputs.
    lags = A[:8, :8], 0.01 * np.eye(8)[:, :1], np.ones((1, 8))
    assert_allclose(hankel[1:], reduce(*lags, 3)[1], rtol=1e-6)


@pytest.mark.parametrize("rotate", [False, True])
@pytest.mark.parametrize("order", range(2, 7))
def test_order_above_the_minimal_order(order, rotate):
    rng = np.random.default_rng(order)
    A = np.triu(rng.normal(size=(6, 6)), 1) + np.diag([0.1, 0.8, -0.5, 0.6, 0.3, -0.7])
    B, C = rng.normal(size=(6, 1)), rng.normal(size=(1, 6))
    B[4:], C[:, :2] = 0, 0
    model, _ = reduce(*disguise(rng, A, B, C, rotate), order)
    assert_allclose(markov(*model), markov(A, B, C), atol=1e-8)
    assert np.abs(np.linalg.eigvals(model[0])).max() < 1


def test_model_with_no_response():
    model, hankel = reduce(0.5 * np.eye(3), np.zeros((3, 1)), np.ones((1, 3)), 2)
    assert not hankel.any()
    assert_allclose(model[0], 0.5 * np.eye(2), atol=1e-14)


@pytest.mark.parametrize("order", [0, 4, 1.5])
def test_impossible_order(order):
    with pytest.raises(InputError, match="order"):
        balanced_projection(*stable(np.random.default_rng(0), 3), order)


def test_unstable_continuous_model_is_refused():
    with pytest.raises(InputError, match="must be stable"):
        balanced_projection(np.eye(2), np.eye(2), np.eye(2), 1, continuous=True)
