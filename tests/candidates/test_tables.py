import json
from itertools import product

import numpy as np
import pytest
from scipy.spatial import Delaunay

import candidates as make
from candidates.tables.triangulation import triangulate
from reference_controllers import MPC
from reports import load_table, save_table
from tests.support.systems import THESIS_SEARCH, random_plant, thesis_mpc
from verify import Box, InputError, Plant, Search, worst_case

STATE = Search(x0=THESIS_SEARCH, metric="state")
SEVEN = [[0, 0], [3, 2], [-3, -2], [1, -1.05], [-1, 1.05], [2.5, -2.1], [-2.5, 2.1]]


@pytest.mark.parametrize("engine", ["regions", "milp"])
def test_partial_enumeration_against_independently_computed_gaps(engine):
    reference = thesis_mpc()
    for points, gap in ((SEVEN[:3], 0.2), (SEVEN, 0.1842086588)):
        result = worst_case(reference, make.partial_enumeration(reference, points), STATE, engine=engine)
        assert result.status == "proved" and result.lower <= gap + 1e-9 <= result.upper + 1e-8


def test_regions_by_size_and_by_visits():
    reference = thesis_mpc()
    largest = make.partial_enumeration(reference, largest=2, domain=THESIS_SEARCH)
    assert sorted(largest.inputs.ravel()) == pytest.approx([-1, 1])
    visited = make.partial_enumeration(reference, most_visited=3, domain=Box(-1, 1))
    assert visited.size == 3 and visited([0.01, 0.02]) == pytest.approx(reference([0.01, 0.02]))
    everything = make.partial_enumeration(reference, largest=1000, domain=Box(-0.6, 0.6))
    assert worst_case(reference, everything, Search(x0=Box(-0.6, 0.6))).upper < 1e-7


@pytest.mark.parametrize("dimension", [1, 3, 4])
def test_delaunay_is_continuous_on_a_grid(dimension):
    rng = np.random.default_rng(dimension)
    reference = MPC(random_plant(rng, dimension), 2, Q=1, R=1, u_min=-0.4, u_max=0.3)
    grid = np.array(list(product([-1.0, 0, 1], repeat=dimension)))
    table = make.delaunay(reference, grid)
    assert np.array([table(point) for point in grid]) == pytest.approx(table.inputs)
    for point in rng.uniform(-1, 1, (150, dimension)):
        axis = np.eye(dimension)[rng.integers(dimension)]
        on_face = point * (1 - axis)
        assert table(on_face + 1e-8 * axis) == pytest.approx(table(on_face - 1e-8 * axis), abs=1e-6)
    assert worst_case(reference, table, Search(x0=Box(-1, 1))).candidate_fails is False


def test_triangulation_is_in_the_studys_units_wherever_the_points_lie():
    points = np.random.default_rng(0).normal(size=(40, 2)) * [30, 1]
    expected = sorted(map(sorted, Delaunay(points).simplices.tolist()))
    assert triangulate(points + 1e7).tolist() == expected
    assert triangulate(points / [30, 1]).tolist() != expected


@pytest.mark.parametrize("build", [make.partial_enumeration, make.delaunay, make.nearest_point])
def test_refinement_meets_its_gap_and_the_table_survives_a_file(build, tmp_path):
    reference, search = thesis_mpc(horizon=4), Search(x0=Box(-0.6, 0.6))
    table = make.refine(build(reference, domain=search.x0), gap=0.45)
    sizes, _, uppers = zip(*table.refinement, strict=True)
    assert list(sizes) == list(range(sizes[0], table.size + 1)) and uppers[-1] < 0.45
    assert all(upper >= 0.45 for upper in uppers[:-1])
    save_table(table, tmp_path / "table.json")
    loaded = load_table(reference.with_(R=5), tmp_path / "table.json")
    assert worst_case(reference, loaded, search).upper == pytest.approx(uppers[-1], abs=1e-9)


def test_refinement_stops_at_max_size():
    assert make.refine(make.delaunay(thesis_mpc(), domain=THESIS_SEARCH), gap=1e-3, max_size=9).size == 9


def test_an_edited_table_with_a_hole_is_refused(tmp_path):
    reference, file = thesis_mpc(), tmp_path / "table.json"
    save_table(make.delaunay(reference, domain=THESIS_SEARCH), file)
    data = json.loads(file.read_text())
    file.write_text(json.dumps({**data, "simplices": data["simplices"][1:]}))
    with pytest.raises(InputError, match="do not tile"):
        load_table(reference, file)


def test_model_reduction_keeps_unstable_and_integrating_modes():
    plant = Plant(np.diag([1.2, 1, 0.9, 0.1]), [[1], [1], [1], [1e-4]], C=[[1, 1, 1, 1e-4]])
    reference = MPC(plant, 4, Q_output=1, R=1, u_min=-1, u_max=1)
    reduced = make.model_reduction(reference, 3)
    assert sorted(np.linalg.eigvals(reduced.model.A).real) == pytest.approx([0.9, 1, 1.2], abs=1e-6)
    assert worst_case(reference, reduced, Search(x0=Box(-0.3, 0.3))).upper < 1e-3
    with pytest.raises(InputError, match="order"):
        make.model_reduction(reference, 1)


@pytest.mark.parametrize(("horizon", "moves"), [(15, 4), (8, 1), (5, 5), (50, 3)])
def test_proposed_blocks_fit_the_budget(horizon, moves):
    patterns = make.propose_blocks(horizon, moves)
    assert all(len(blocks) == moves and sum(blocks) == horizon and min(blocks) >= 1 for blocks in patterns)
    assert [1] * (moves - 1) + [horizon - moves + 1] in patterns
