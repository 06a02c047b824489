import control
import numpy as np
import pytest
from scipy import signal

import candidates as make
from reference_controllers import MPC, ExplicitMPC, TubeMPC
from tests.support.plain import minimise, riccati
from tests.support.systems import INTEGRATOR, MAYNE, mayne_keys, mayne_tube, thesis_mpc
from verify import Box, InputError, Plant, Polytope, Search, worst_case

A_3_2 = {"horizon": 6, "Q": [1, 0], "R": 0.1, "u_min": -1, "u_max": 1}


def test_terminal_weights_are_those_of_the_thesis():
    assert thesis_mpc().terminal_weight == pytest.approx(np.array([[8.98, 3.59], [3.59, 2.86]]), abs=0.006)
    stable = MPC(
        Plant([[0.7326, -0.0861], [0.1722, 0.9909]], [[0.0609], [0.0064]]), 2, Q=1, R=0.01, terminal_cost="lyapunov"
    )
    assert stable.terminal_weight == pytest.approx(np.array([[5.5461, 4.9873], [4.9873, 10.4940]]), rel=2e-3)


def test_output_limits_with_feedthrough():
    plant = Plant([[0.9]], [[1]], C=[[1]], D=[[0.5]])
    reference = MPC(plant, 2, Q_output=1, R=0.1, terminal_cost=2, y_min=-0.1, y_max=3)
    for x in (-1.0, 0.4, 2.0, 5.0):

        def predict(u, x=x):
            states = np.array([x, 0.9 * x + u[0], 0.81 * x + 0.9 * u[0] + u[1]])
            return states, states + 0.5 * u[[0, 1, 1]]

        def cost(u):
            states, y = predict(u)
            return y[:2] @ y[:2] + 0.1 * u @ u + 2 * states[2] ** 2

        best = minimise(cost, lambda u: np.append(predict(u)[1] - 3, -0.1 - predict(u)[1]), 2)
        assert reference([x]) == pytest.approx(best[:1], abs=1e-6)


def test_a_high_linear_price_keeps_the_hard_solution_where_there_is_one():
    hard, soft = (MPC(MAYNE, **mayne_keys(**more)) for more in ({}, {"soft_price": 1e4}))
    result = worst_case(hard, soft, Search(x0=Box(-8, 2)))
    assert result.upper < 1e-6 and result.candidate_fails is False
    assert hard([10, 10]) is None and soft([10, 10]) == pytest.approx([-1])


def test_state_and_output_polytopes_are_the_same_limits():
    diamond = Polytope([[1, 1], [1, -1], [-1, 1], [-1, -1]], [3] * 4)
    rotated = Plant(MAYNE.A, MAYNE.B, C=[[1, 1], [1, -1]])
    keys = {"Q": 1, "R": 1, "u_min": -1, "u_max": 1}
    first = MPC(rotated, 4, x_set=diamond, **keys)
    for second in (MPC(rotated, 4, y_min=-3, y_max=3, **keys), MPC(rotated, 4, y_set=Box(-3, 3), **keys)):
        result = worst_case(first, second)
        assert result.upper < 1e-9 and result.candidate_fails is False


def test_the_previous_input_is_searched_in_either_form():
    reference = thesis_mpc(horizon=4, du_min=-0.2, du_max=0.2)
    cheap = make.move_blocking(reference, [4])
    apart, joined = (worst_case(reference, cheap, Search(x0=Box([-1] * n, [1] * n))) for n in (2, 3))
    assert apart.lower == pytest.approx(joined.lower) and apart.lower > 0
    assert set(apart.witness) == {"x0", "u_prev"} and len(joined.witness["x0"]) == 3


@pytest.mark.parametrize(
    "system",
    [
        control.ss([[-1]], [[2]], [[1]], 0),
        control.tf([2], [1, 1]),
        control.c2d(control.ss([[-1]], [[2]], [[1]], 0), 0.5),
        signal.StateSpace([[-1]], [[2]], [[1]], [[0]]),
        signal.lti([2], [1, 1]),
        signal.lti([2], [1, 1]).to_discrete(0.5),
    ],
)
def test_systems_of_other_libraries(system):
    plant = Plant(system, dt=0.5)
    assert (plant.A[0, 0], (plant.C @ plant.B)[0, 0]) == pytest.approx((np.exp(-0.5), 2 - 2 * np.exp(-0.5)))


def test_an_mpc_takes_a_discrete_system_directly():
    system = control.ss(INTEGRATOR.A, INTEGRATOR.B, np.eye(2), 0, 0.1)
    assert MPC(system, 8, Q=[1, 0], R=0.1)([1, 0]) == pytest.approx(
        -control.dlqr(system, np.diag([1, 0]), 0.1)[0][:, 0]
    )


@pytest.mark.parametrize("detection", ["regions", "descriptor"])
def test_example_a_3_2_has_73_regions_and_13_laws(detection):
    online = MPC(Plant([[1, 1], [0, 1]], [[0], [1]]), **A_3_2)
    table = ExplicitMPC(online, Box(-15, 15), detection)
    assert (len(table.regions), len(table.laws)) == (73, 13)
    assert table.details()["entries"] == (57 if detection == "regions" else 73)  # as Bemporad et al. find
    assert any(np.allclose(F, [[-0.8166, -1.7499]], atol=1e-4) for F, _ in table.laws)
    result = worst_case(online, table, Search(x0=Box(-15, 15)))
    assert result.upper < 1e-9 and result.candidate_fails is False and table([16, 0]) is None


def test_the_descriptor_tracks_the_region_along_a_run():
    online = MPC(Plant([[1, 1], [0, 1]], [[0], [1]]), **A_3_2)
    table, x, region, visited = ExplicitMPC(online, Box(-15, 15), "descriptor"), np.array([0.1, -3.0]), 0, set()
    for _ in range(12):
        region = table.descriptor.locate(x, region)
        assert table.regions[region].law(x / 15)[:1] == pytest.approx(online(x))
        visited.add(region)
        x = online.plant.A @ x + online.plant.B @ online(x)
    assert len(visited) > 3


def test_explicit_mpc_of_a_degenerate_qp_can_be_the_reference():
    keys = mayne_keys(horizon=3, x_set=Polytope([[0, 2], [1, 1], [1, 0]], [4, 12, 10]), terminal_set="lqr")
    online = MPC(MAYNE, **keys)
    result = worst_case(ExplicitMPC(online), online, Search(x0=Box(-12, 12)))
    assert result.upper < 1e-8 and result.candidate_fails is False


def test_tube_mpc_is_its_gain_inside_the_tube():
    K = riccati(MAYNE.A, MAYNE.B, np.eye(2), np.eye(1))[0]
    tube, x = mayne_tube(K=K), np.array([0.02, 0.03])
    assert tube.Z.contains(x) and tube(x) == pytest.approx(-K @ x)


def test_too_large_a_W_names_the_limit_and_the_largest_that_fits():
    with pytest.raises(InputError, match=r"w_input: is too large.*u_m.*fits is") as caught:
        mayne_tube(w_input=Box(-2, 2))([0, 0])
    fits = 2 * float(str(caught.value).split()[-3])
    assert mayne_tube(w_input=Box(-fits, fits))([0, 0]) == 0
    with pytest.raises(InputError, match="too large"):
        mayne_tube(w_input=Box(-1.02 * fits, 1.02 * fits))([0, 0])


def test_every_speed_up_can_be_built_on_a_tube():
    tube = mayne_tube(horizon=4)
    built = (
        make.move_blocking(tube, [1, 3]),
        make.delta_blocking(tube, [3]),
        make.sample_time(tube, [1, 3]),
        make.model_reduction(tube, 2),
    )
    for cheap in built:
        assert isinstance(cheap, TubeMPC) and cheap([0.01, 0]) == pytest.approx(tube([0.01, 0]))
    assert type(make.mpc(tube)) is MPC and isinstance(make.tube_mpc(make.mpc(tube), w_state=Box(-0.01, 0.01)), TubeMPC)
