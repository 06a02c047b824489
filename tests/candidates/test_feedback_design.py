"""Table, section and equation numbers refer to Manum's thesis (2010)."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

from candidates.feedback.design import FeedbackProblem, convex_gain, first_move_gain, h2_cost, polish
from verify.errors import InputError

MASK = np.array([[True, False, True], [False, True, False]])


def sampled(A, B):
    n = len(A)
    return np.hsplit(scipy.linalg.expm(0.1 * np.vstack([np.hstack([A, B]), np.zeros(n + 1)]))[:n], [n])


def underdamped(damping):
    """PI control of 1/(s^2 + 2 damping s + 1), section 2.4.1."""
    A, B = sampled([[0, 1, 0], [-1, -2 * damping, 0], [1, 0, 0]], [[0], [1], [0]])
    return FeedbackProblem(A, B, np.eye(3)[[0, 2]], Q=[0, 0, 1], R=1)


def random_problem(seed, noisy, radius=1.1):
    rng = np.random.default_rng(seed)
    A, B, C, root, w, n = (rng.normal(size=s) for s in [(4, 4), (4, 2), (3, 4), (6, 6), (4, 2), (3, 3)])
    A *= radius / np.abs(np.linalg.eigvals(A)).max()
    cost, V = root.T @ root, n @ n.T if noisy else None
    return FeedbackProblem(A, B, C, cost[:4, :4], cost[4:, 4:], cost[:4, 4:], w @ w.T, V)


def dense_gain(problem, horizon, mask):
    """Minimise |H F| over H = [I diag(Ky, ..., Ky)], with every matrix of (2.42) or (3.48) written out."""
    A, B, C, (n, m), steps = problem.A, problem.B, problem.C, problem.B.shape, np.eye(horizon)
    P = scipy.linalg.solve_discrete_are(A, B, problem.Q, problem.R, s=problem.N)
    # The states x_0 to x_N in terms of x_0 and w_0 to w_(N-1).
    G = sum(np.kron(np.eye(horizon + 1, k=-k), np.linalg.matrix_power(A, k)) for k in range(horizon + 1))
    Gu, Gd = G[:, n:] @ np.kron(steps, B), G[:, :n] if problem.V is None else G[:, n:]
    Q = scipy.linalg.block_diag(np.kron(steps, problem.Q), P)
    N = np.kron(np.eye(horizon + 1, horizon), problem.N)
    Juu = Gu.T @ Q @ Gu + np.kron(steps, problem.R) + Gu.T @ N + N.T @ Gu
    u = -np.linalg.solve(Juu, (Gu.T @ Q + N.T) @ Gd)
    x = Gu @ u + Gd
    F = np.vstack([u, np.kron(steps, C) @ (x[:-n] if problem.V is None else x[n:])])
    values, vectors = np.linalg.eigh(problem.W)
    F = F @ np.kron(np.eye(F.shape[1] // n), vectors * np.sqrt(values.clip(0)))
    if problem.V is not None:
        F = np.hstack([F, np.pad(np.kron(steps, np.linalg.cholesky(problem.V)), ((horizon * m, 0), (0, 0)))])
    entries = np.eye(mask.size)[mask.ravel()].reshape(-1, *mask.shape)
    columns = np.array([(np.kron(steps, entry) @ F[horizon * m :]).ravel() for entry in entries]).T
    return np.tensordot(np.linalg.lstsq(columns, -F[: horizon * m].ravel())[0], entries, 1)


@pytest.mark.parametrize(("damping", "gain"), [(0.101, [0.879, 1.151, 0.942]), (0.15, [0.899, 1.085, 0.946])])
def test_measuring_every_state_gives_the_published_lqr(damping, gain):
    problem = replace(underdamped(damping), C=np.eye(3))
    for found in (first_move_gain(problem), convex_gain(problem, 20), polish(problem, np.zeros((1, 3)))):
        assert_allclose(found, [gain], atol=1e-3)


def test_norms_of_table_2_2():
    problem = underdamped(0.15)
    assert h2_cost(problem, [[0.447, 0.190]]) == pytest.approx(10.81, abs=0.005)
    assert h2_cost(problem, [[0.345, 0.161]]) == pytest.approx(10.95, abs=0.01)
    assert h2_cost(replace(problem, C=np.eye(3)), [[0.899, 1.085, 0.946]]) == pytest.approx(6.78, abs=0.005)


@pytest.mark.parametrize(("damping", "gain"), [(0.101, [0.389, 0.124]), (0.15, [0.447, 0.190])])
def test_optimal_pi_from_stable_and_unstable_starts(damping, gain):
    problem = underdamped(damping)
    assert h2_cost(problem, first_move_gain(problem)) == h2_cost(problem, np.zeros((1, 2))) == np.inf
    for start in (convex_gain(problem, 100), first_move_gain(problem), np.zeros((1, 2))):
        assert_allclose(polish(problem, start), [gain], atol=1e-3)


def test_published_convex_gains():
    assert_allclose(convex_gain(underdamped(0.101), 100), [[0.372, 0.173]], rtol=0.02)
    # The caption of Table 2.2 says horizon 20, but its gain is that of horizon 100.
    assert_allclose(convex_gain(underdamped(0.15), 100), [[0.413, 0.232]], atol=5e-4)


def test_first_move_of_section_4_3_1():
    problem = FeedbackProblem(*sampled([[0, 1], [-1, -0.8]], [[0], [1]]), C=[[1, 0]], Q=1, R=1)
    assert first_move_gain(problem).item() == pytest.approx(0.3608, abs=5e-5)


@pytest.mark.parametrize("noise", [1.0, 2.0, 5.0])
def test_noisy_example_of_section_3_4(noise):
    def mean_cost(k):
        variance = (1 + k**2 * noise) / (1 - (0.5 - k) ** 2)
        return variance + k**2 * (variance + noise)

    problem = FeedbackProblem(0.5, 1, 1, Q=1, R=1, V=noise)
    best = scipy.optimize.minimize_scalar(mean_cost, bounds=(0, 1), options={"xatol": 1e-9})
    assert h2_cost(problem, 0.3) ** 2 == pytest.approx(mean_cost(0.3))
    for foresight in (True, False):
        gain = convex_gain(problem, 20, foresight=foresight)
        assert gain.item() == pytest.approx(best.x, rel=0.3)
        assert mean_cost(gain.item()) < 1.005 * best.fun
        assert polish(problem, gain).item() == pytest.approx(best.x, abs=1e-6)


def test_without_foresight_noise_shrinks_the_lqr_gain():
    problem = FeedbackProblem(0.5, 1, 1, Q=1, R=1, V=2)
    P = scipy.linalg.solve_discrete_are(0.5, 1, 1, 1).item()
    K = 0.5 * P / (1 + P)
    variance = np.cumsum((0.5 - K) ** (2 * np.arange(20))).mean()
    assert convex_gain(problem, 20, foresight=False).item() == pytest.approx(K * variance / (variance + 2))


@pytest.mark.parametrize("mask", [np.ones((2, 3), dtype=bool), MASK])
@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("horizon", [1, 2, 9])
def test_convex_gain_matches_the_dense_problem(horizon, noisy, mask):
    problem = random_problem(horizon, noisy)
    problem = replace(problem, W=problem.W + np.eye(4)) if horizon == 1 else problem
    assert_allclose(convex_gain(problem, horizon, mask), dense_gain(problem, horizon, mask), atol=1e-8)


def test_long_horizons_are_safe_on_unstable_plants():
    quiet, noisy = random_problem(0, False, radius=3), random_problem(0, True, radius=3)
    assert_allclose(convex_gain(quiet, 800), convex_gain(quiet, 100), rtol=1e-10)
    # With noise, the ends of the horizon leave an error in proportion to 1/horizon.
    short, middle, long = (convex_gain(noisy, horizon) for horizon in (200, 400, 800))
    assert_allclose(short - middle, 2 * (middle - long), rtol=0.1)


def test_dependent_outputs_get_the_least_norm_gain():
    problem = underdamped(0.15)
    mix = np.array([[1.0, 0], [2, 0], [0, 1], [0, 0]])
    wanted = convex_gain(problem, 50) @ np.linalg.pinv(mix)
    assert_allclose(convex_gain(replace(problem, C=mix @ problem.C), 50), wanted, atol=1e-12)


@pytest.mark.parametrize("noisy", [False, True])
def test_units_do_not_matter(noisy):
    p = random_problem(1, noisy)
    x, u, y = np.diag([1e6, 1e-6, 1, 1e3]), np.diag([1e-6, 1e6]), np.diag([1e6, 1, 1e-6])
    ix, iu = np.linalg.inv(x), np.linalg.inv(u)
    weights = ix @ p.Q @ ix, iu @ p.R @ iu, ix @ p.N @ iu, x @ p.W @ x, y @ p.V @ y if noisy else None
    scaled = FeedbackProblem(x @ p.A @ ix, x @ p.B @ iu, y @ p.C @ ix, *weights)
    assert_allclose(iu @ convex_gain(scaled, 30) @ y, convex_gain(p, 30), atol=1e-9)
    assert_allclose(iu @ polish(scaled, np.zeros((2, 3))) @ y, polish(p, np.zeros((2, 3))), atol=1e-5)


@pytest.mark.parametrize("noisy", [False, True])
def test_polish_finds_a_minimum_within_the_mask(noisy):
    problem = random_problem(2, noisy, radius=0.9)
    gain = polish(problem, np.zeros((2, 3)), MASK)
    assert not gain[~MASK].any()
    for entry in np.eye(6)[MASK.ravel()].reshape(-1, 2, 3):
        assert min(h2_cost(problem, gain + step * entry) for step in (1e-5, -1e-5)) > h2_cost(problem, gain)


def test_a_hopeless_start_is_returned_unchanged():
    # No proportional gain stabilises a double integrator.
    problem = FeedbackProblem(*sampled([[0, 1], [0, 0]], [[0], [1]]), C=[[1, 0]], Q=1, R=1)
    assert_array_equal(polish(problem, [[0.7]]), [[0.7]])


def test_bad_input_is_named():
    problem = underdamped(0.15)
    with pytest.raises(InputError, match="mask: must be 1 by 2"):
        convex_gain(problem, 10, MASK)
    with pytest.raises(InputError, match="horizon"):
        convex_gain(problem, 0)
    with pytest.raises(InputError, match="gain"):
        h2_cost(problem, np.eye(2))
    with pytest.raises(InputError, match="V"):
        replace(problem, V=-1)
