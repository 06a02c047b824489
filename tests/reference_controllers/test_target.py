import numpy as np
import pytest
from scipy.optimize import linprog

from candidates import fixed_target
from reference_controllers import TargetMPC
from tests.support.plain import between, plain_mpc, riccati
from tests.support.systems import seeds
from verify import Box, DisturbanceModel, Loop, Plant, Search, certify, replay, worst_case

PLANT = Plant([[0.5, 0], [0.1, 0.6]], [[0.5, 0.1], [0, 0.4]])
GAIN = np.linalg.solve(np.eye(2) - PLANT.A, PLANT.B)
KEYS = {"Q": 1, "R": 0.1, "u_min": -1, "u_max": 1}
PUSH = Loop(disturbance_model=DisturbanceModel(np.eye(2), C_state=np.eye(2)))


def settled(reference, candidate, d, r=(0, 0)):
    search = Search(d0=Box(-1, 1), setpoint=Box(-1, 1), steps=60)
    traces = replay(reference, candidate, search, {"d0": np.array(d), "setpoint": np.array(r)}, loop=PUSH).traces
    return [(trace["u"][-1], trace["y"][-1]) for trace in traces.values()]


@pytest.mark.parametrize("offset_model", ["output", "input"])
def test_tracking_leaves_no_offset(offset_model):
    reference = TargetMPC(PLANT, 3, Q_target=1, offset_model=offset_model, **KEYS)
    for _, y in settled(reference, fixed_target(reference), [0.1, -0.1], [0.3, 0.2]):
        assert y == pytest.approx([0.3, 0.2], abs=1e-6)


def test_recomputed_targets_reach_the_optimum_of_the_linear_program_and_fixed_ones_do_not():
    reference = TargetMPC(
        PLANT, 3, u_price=[0.2, 0.5], y_price=[1, 0], y_max=[0.6, 1], y_min=-0.5, soft_weight=10, **KEYS
    )
    d = np.array([0.1, 0.05])
    bias = np.linalg.solve(np.eye(2) - PLANT.A, d)

    def optimum(bias):
        return linprog(
            [0.2, 0.5] - GAIN[0], np.vstack([GAIN, -GAIN]), [*([0.6, 1] - bias), *(0.5 + bias)], bounds=(-1, 1)
        ).x

    (recomputed, _), _ = settled(reference, fixed_target(reference), d)
    assert recomputed == pytest.approx(optimum(bias), abs=1e-5)
    _, (_, held) = settled(reference, fixed_target(reference), -d / 4)
    assert held == pytest.approx(GAIN @ optimum(0 * d), abs=1e-5)


def test_settling_at_an_economic_target_is_no_refutation():
    reference = TargetMPC(PLANT, 3, u_price=[0.1, 0], Q_target=1, **KEYS)
    assert certify(reference, reference, Search(x0=Box(-0.1, 0.1)), time_limit=10).verdict in ("bounded", "undecided")


def test_a_tie_goes_to_the_input_nearest_the_set_point():
    reference = TargetMPC(PLANT, 3, u_price=[1, 0], **KEYS)
    assert settled(reference, reference, [0, 0])[0][0] == pytest.approx([-1, 0], abs=1e-6)


@pytest.mark.parametrize("seed", seeds(3))
def test_against_plain_simulation_and_the_other_engine(seed):
    rng = np.random.default_rng(seed)
    a, b = rng.uniform(0.3, 0.9), rng.uniform(0.3, 1)
    plant, gain = Plant([[a]], [[b]]), b / (1 - a)
    reference = TargetMPC(plant, 3, Q_target=1, u_price=0.1, process_noise=0.5, **KEYS)
    search = Search(x0=Box(-2, 2), setpoint=Box(-3, 3), steps=3)
    regions, milp = (worst_case(reference, fixed_target(reference), search, engine=e) for e in ("regions", "milp"))
    assert regions.status == milp.status == "proved" and milp.lower <= regions.upper + 1e-9 <= milp.upper + 1e-8

    A, C = np.diag([a, 1]), np.ones((1, 2))
    L = riccati(A.T, C.T, np.diag([0.5, 1]), np.eye(1))[0][0]

    def last_input(x, r, recomputed):
        estimate = np.zeros(2)
        for _ in range(3):
            correction = L * (x - estimate.sum())
            d = estimate[1] + correction[1]
            us = np.clip((r - d * recomputed) / gain - 0.05 / gain**2, -1, 1) - (not recomputed) * d / gain
            control = plain_mpc(plant.A, plant.B, 3, np.eye(1), 0.1 * np.eye(1), limit=between(-1 - us, 1 - us))
            u = us + control(estimate[:1] - gain * us, np.zeros(1))[0]
            x, estimate = a * x + b * u, A @ estimate + [b * u, 0] + correction
        return u

    def gap(x, r):
        return abs(last_input(x, r, True) - last_input(x, r, False))

    assert gap(*regions.witness["x0"], *regions.witness["setpoint"]) == pytest.approx(regions.lower, abs=1e-5)
    assert max(gap(*point) for point in rng.uniform(-1, 1, (5, 2)) * [2, 3]) <= regions.upper + 1e-5
