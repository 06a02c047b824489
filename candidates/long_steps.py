"""Longer prediction steps: the same look ahead in fewer of them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from reference_controllers.mpc import MAX_HORIZON, MPC, require_mpc
from verify.arrays import count
from verify.errors import InputError


def sample_time(reference: MPC, factors: Sequence[int]) -> MPC:
    """The reference with one prediction step for each factor, lasting that many samples with the input held.

    A step's stage cost is counted once for each of its samples, and limits hold at the ends of steps.
    """
    if not np.iterable(factors) or not len(factors):
        raise InputError("factors", "must be a list of whole numbers")
    lengths = tuple(count("factors", factor, most=10 * MAX_HORIZON) for factor in factors)
    shortcuts = replace(require_mpc(reference)._shortcuts, factors=lengths)
    return reference.with_(horizon=len(lengths), _shortcuts=shortcuts)
