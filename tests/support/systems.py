"""Small systems for the tests. MPCVERIFY_SEEDS runs the property tests on more of them."""

import os

import numpy as np

from reference_controllers import MPC, TubeMPC
from verify import Box, Plant

INTEGRATOR = Plant([[1, 0.1], [0, 1]], [[0], [0.1]], dt=0.1)
MAYNE = Plant([[1, 1], [0, 1]], [[0.5], [1]])
THESIS_SEARCH = Box([-4, -3], [4, 3])


def seeds(usual):
    return range(int(os.environ.get("MPCVERIFY_SEEDS", usual)))


def random_plant(rng, states=2, inputs=1, radius=None, **more):
    A = rng.normal(size=(states, states))
    A *= (radius or rng.uniform(0.6, 1.25)) / np.abs(np.linalg.eigvals(A)).max()
    return Plant(A, rng.normal(size=(states, inputs)), **more)


def thesis_mpc(**changes):
    """Manum (2010), section 7.5, example 1."""
    return MPC(INTEGRATOR, **{"horizon": 8, "Q": [1, 0], "R": 0.1, "u_min": -1, "u_max": 1, **changes})


def mayne_keys(**changes):
    return {"horizon": 6, "Q": 1, "R": 0.01, "u_min": -1, "u_max": 1, "x_min": -10, "x_max": [10, 2], **changes}


def mayne_tube(**changes):
    return TubeMPC(MAYNE, **mayne_keys(**{"w_input": Box(-0.15, 0.15), **changes}))


def masses(count=3, **changes):
    """A chain of unit masses and springs between two walls, with a force on the first."""
    springs = np.eye(count, k=1) + np.eye(count, k=-1) - 2 * np.eye(count)
    A = np.block([[0 * springs, np.eye(count)], [springs, 0 * springs]])
    plant = Plant(A, np.eye(2 * count)[:, [count]], continuous=True, dt=0.5)
    return MPC(plant, **{"horizon": 10, "Q": 1, "R": 1, "u_min": -0.5, "u_max": 0.5, **changes})
