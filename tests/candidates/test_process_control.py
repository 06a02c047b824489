import numpy as np
import pytest

import candidates as make
from reference_controllers import MPC, SteadyState
from reports import load_study
from tests.support.plain import minimise
from tests.support.systems import seeds
from verify import Box, InputError, Plant, Search, certify, replay, worst_case

EQUATION_69 = {
    (): [[-0.28, 1.60, 0], [-76.19, 427.31, 0], [-4.51, 25.31, 0]],
    ("M[1]",): [[-0.15, 0.23, -0.24], [-54.97, 210.37, -39.94], [-3.10, 10.98, -2.61]],
    ("M[2]",): [[-0.28, 1.58, 0], [-70.74, 396.73, 0], [0, 0, 0]],
}


def test_ammonia_has_the_published_gains_a_fourth_region_and_no_loss():
    study = load_study("ammonia")
    policy = study.candidate("switching")
    gains = {tuple(region["active"]): np.array(region["K"])[:, 3:] for region in policy.details()["invariants"]}
    assert set(gains) == {*EQUATION_69, ("M[1]", "M[2]")}
    for active, printed in EQUATION_69.items():
        assert gains[active] == pytest.approx(np.array(printed), rel=0.075, abs=0.006)
    result = worst_case(study.reference, policy, study.search)
    assert result.status == "proved" and abs(result.upper) < 1e-6 and result.breach.upper < 1e-7
    unmatched = worst_case(study.reference, study.candidate("switching, no matching"), study.search)
    assert (unmatched.breach.limit, unmatched.breach.amount) == ("M[1]", pytest.approx(0.5))


def random_problem(rng):
    root = rng.normal(size=(2, 2))
    keys = {
        "Juu": root @ root.T + np.eye(2),
        "Jud": rng.normal(size=(2, 2)),
        "Mu": rng.normal(size=(2, 2)),
        "M": [0.3, 0.4],
    }
    return keys | {"Md": 0.1 * rng.normal(size=(2, 2)), "Gy": rng.normal(size=(5, 2)), "Gyd": rng.normal(size=(5, 2))}


def plain_loss(keys, u, d):
    def cost(v):
        return v @ keys["Juu"] @ v / 2 + v @ keys["Jud"] @ d

    return cost(u) - cost(minimise(cost, lambda v: keys["Mu"] @ v - keys["M"] - keys["Md"] @ d, 2))


@pytest.mark.parametrize("seed", seeds(2))
@pytest.mark.parametrize("kind", ["constant", "nullspace", "exact_local", "switching"])
def test_policies_against_a_plain_steady_state(kind, seed):
    rng = np.random.default_rng(seed)
    keys = random_problem(rng)
    reference, size = SteadyState(**keys), np.array([0.05, 0.05, 0, 0, 0])
    policy = {
        "constant": lambda: make.constant_setpoints(reference, controlled=[1, 2]),
        "switching": lambda: make.switching(reference, Box(-1, 1)),
    }.get(kind, lambda: make.self_optimizing(reference, kind, noise_size=0.05))()

    def settle(d, noise):
        """Solve the loop with the gains that the report gives, as a plant operator would."""
        offset, details = keys["Gyd"] @ d + noise, policy.details()
        if "H" in details:
            return np.linalg.solve(details["H"] @ keys["Gy"], -(details["H"] @ offset))
        regions, f = details["invariants"], np.array([region["descriptor"] for region in details["invariants"]])
        for index, region in enumerate(regions):
            u = np.linalg.solve(np.eye(2) - region["K"] @ keys["Gy"], region["K"] @ offset + region["k"])
            values = f @ np.append(keys["Gy"] @ u + offset, 1)
            if (
                (values[index] - values[np.array(region["neighbours"], dtype=int) - 1]) * region["signs"] >= -1e-8
            ).all():
                return u
        pytest.fail("no region passes its sign tests")

    sets = {"disturbance": Box(-0.8, 0.8), "noise": Box(-size, size)}
    result = worst_case(reference, policy, Search(**sets, metric="cost"))
    assert result.status == "proved"
    worst = result.witness["disturbance"], result.witness["noise"]
    assert plain_loss(keys, settle(*worst), worst[0]) == pytest.approx(result.lower, abs=1e-6)
    for d, noise in zip(rng.uniform(-0.8, 0.8, (10, 2)), rng.uniform(-size, size, (10, 5)), strict=True):
        u = settle(d, noise)
        assert plain_loss(keys, u, d) <= result.upper + 1e-6
        assert ((keys["Mu"] @ u - keys["M"] - keys["Md"] @ d) / keys["M"]).max() <= result.breach.upper + 1e-7
    regions, milp = (worst_case(reference, policy, Search(**sets), engine=engine) for engine in ("regions", "milp"))
    assert milp.status == "proved" and milp.lower <= regions.upper + 1e-9 <= milp.upper + 1e-8


def test_the_two_methods_have_their_closed_forms():
    keys = random_problem(np.random.default_rng(5))
    reference, Gy = SteadyState(**keys), keys["Gy"]
    F = keys["Gyd"] - Gy @ np.linalg.solve(keys["Juu"], keys["Jud"])
    assert make.self_optimizing(reference, "nullspace").H @ np.hstack([Gy, F]) == pytest.approx(np.eye(2, 4), abs=1e-10)
    H = np.linalg.solve(4 * F @ F.T + 0.01 * np.eye(5), Gy).T
    local = make.self_optimizing(reference, "exact_local", disturbance_size=2, noise_size=0.1)
    assert np.linalg.solve(H @ Gy, H) == pytest.approx(local.H)


def test_a_constraint_active_at_the_nominal_point_is_controlled():
    reference = SteadyState(
        Juu=np.eye(2), Jud=[[0], [1]], Ju=[-2, 0], u_max=[1, 9], Gy=[[0, 1], [1, 1]], Gyd=[[0], [3]]
    )
    result = worst_case(reference, make.self_optimizing(reference), Search(disturbance=Box(-1, 1), metric="cost"))
    assert abs(result.upper) < 1e-9 and result.breach.limit is None


def test_bad_designs_name_their_cause():
    keys = random_problem(np.random.default_rng(0))
    few = SteadyState(**keys | {"Gy": keys["Gy"][:3], "Gyd": keys["Gyd"][:3]})
    blind = SteadyState(**keys | {"Gyd": keys["Gyd"] * [1, 0]})
    for cause, build in (
        ("too few independent measurements", lambda: make.self_optimizing(few)),
        ("too few independent measurements", lambda: make.switching(blind, Box(-1, 1))),
        ("H Gy is singular", lambda: make.constant_setpoints(few, controlled=[1, 1])),
        ("Juu: must be positive definite", lambda: SteadyState(**keys | {"Juu": [[1, 2], [2, 1]]})),
    ):
        with pytest.raises(InputError, match=cause):
            build()


@pytest.mark.parametrize("seed", seeds(2))
def test_zone_mpc_against_the_increment_form(seed):
    rng = np.random.default_rng(seed)
    A, B, Bd = np.diag(rng.uniform(0.3, 0.7, 2)), rng.uniform(0.3, 1, (2, 1)), np.array([[0.3], [-0.4]])
    reference = SteadyState(Plant(A, B, Bd=Bd), Juu=1, Jud=-0.5, u_min=-2, u_max=2, y_max=[np.inf, 0.2])
    zone = make.zone_mpc(reference, 3, controlled=[1], R_rate=0.2, control_horizon=2, soft_price=5)
    search = Search(disturbance=Box(-1, 1), steps=4)

    def last_input(d):
        x, change, u = np.zeros(2), np.zeros(2), 0.0
        for _ in range(4):

            def outputs(v, x=x, change=change):
                first = A @ change + B[:, 0] * v[0]
                second = A @ first + B[:, 0] * v[1]
                return x + np.cumsum([first, second, A @ second], axis=0)

            def rows(v, u=u):
                return np.concatenate(
                    [outputs(v)[:, 1] - 0.2 - v[2:], -v[2:], np.cumsum(v[:2]) + u - 2, -2 - u - np.cumsum(v[:2])]
                )

            u += minimise(lambda v: np.sum(outputs(v)[:, 0] ** 2) + 0.2 * v[:2] @ v[:2] + 5 * v[2:].sum(), rows, 5)[0]
            change = A @ x + B[:, 0] * u + Bd[:, 0] * d - x
            x = x + change
        return u

    for d in (-1, -0.6, 0.3, 1):
        traces = replay(reference, zone, search, {"disturbance": np.array([d])}).traces
        assert traces["candidate"]["u"][-1, 0] == pytest.approx(last_input(d), abs=1e-3)
    regions, milp = (worst_case(reference, zone, search, engine=engine) for engine in ("regions", "milp"))
    assert milp.status == "proved" and milp.lower <= regions.upper + 1e-8 <= milp.upper + 1e-7


def test_designed_gains():
    plant = Plant([[0.9, 0.1], [0.05, 0.8]], [[0.5, 0.1], [0, 0.4]])
    reference = MPC(plant, 5, Q=1, R=0.1, u_min=-1, u_max=1)
    lqr = make.saturated_lqr(reference).details()["K"]
    for design in ("convex", "first_move"):  # with every state measured, both are the LQR
        assert np.array(make.output_feedback(reference, design=design).details()["K"]) == pytest.approx(
            np.array(lqr), abs=1e-6
        )
    rough, polished = (make.pi(reference, decentralised=True, polish=polish).details() for polish in (False, True))
    assert polished["h2_norm"] < rough["h2_norm"] and polished["Kp"][0][1] == polished["Ki"][1][0] == 0
    quiet, noisy = (np.abs(make.pid(reference, measurement_noise=V).details()["Kp"]).sum() for V in (1e-6, 10))
    assert noisy < quiet


def test_a_design_that_does_not_stabilise_says_so():
    reference = MPC(Plant([[1, 0.1], [0, 1]], [[0.005], [0.1]], C=[[1, 0]]), 5, Q=1, R=1, u_min=-1, u_max=1)
    static, with_past = make.output_feedback(reference), make.output_feedback(reference, past=1, polish=True)
    assert "do not stabilise" in static.details()["warning"] and with_past.details()["stabilises"]
    assert certify(reference, static, Search(x0=Box(-1, 1)), time_limit=5).verdict in ("refuted", "undecided")
