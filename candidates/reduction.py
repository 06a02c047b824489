"""Model reduction: the same MPC on fewer states."""

from dataclasses import replace

import numpy as np

from reference_controllers.mpc import MPC, require_mpc
from verify.arrays import count
from verify.errors import InputError
from verify.systems.balancing import balanced_projection


def model_reduction(reference: MPC, order: int) -> MPC:
    """The reference on a model of `order` states, by discrete balanced truncation for inputs [B Bd] and outputs C.

    Unstable and integrating modes are kept whole. With z = left x and x ~ right z, weights and limits carry
    over through `right`, and a named terminal cost or set is computed afresh for the small model.
    """
    plant = require_mpc(reference).plant
    count("order", order, most=plant.states)
    if reference._shortcuts.projection is not None:
        raise InputError("order", "the model is already reduced")
    drivers = np.hstack([plant.B, plant.Bd]) if plant.has_Bd else plant.B
    left, right, _ = balanced_projection(plant.A, drivers, plant.C, order)
    return reference.with_(_shortcuts=replace(reference._shortcuts, projection=(left, right)))
