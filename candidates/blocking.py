"""Move blocking: fewer free moves over the same horizon."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from reference_controllers.mpc import MPC, require_mpc
from reference_controllers.prediction import Moves
from verify.arrays import Array, count, one_of
from verify.errors import InputError

Blocks = Sequence[int] | Sequence[Sequence[int]]


def move_blocking(
    reference: MPC, blocks: Blocks | None = None, *, control_horizon: int | None = None, around: str = "zero"
) -> MPC:
    """The reference with its inputs held equal within each block. The blocks sum to the horizon N.

    Give one list for all inputs, or one for each. `control_horizon` c stands for c - 1 single moves and one
    to the end. With `around="lqr"` what is held is the deviation u + K x from the LQR.
    """
    horizon = require_mpc(reference).horizon
    one_of("around", around, ("zero", "lqr"))
    if (blocks is None) == (control_horizon is None):
        raise InputError("blocks", "give either blocks or control_horizon")
    if blocks is None:
        free = count("control_horizon", control_horizon, most=horizon)
        blocks = [1] * (free - 1) + [horizon - free + 1]
    runs = _for_each_input(reference, blocks, horizon, f"the horizon is {horizon}")
    return _blocked(reference, [np.repeat(np.eye(len(each)), each, axis=0) for each in runs], around == "lqr")


def delta_blocking(reference: MPC, blocks: Blocks) -> MPC:
    """The reference with its increments u_k - u_(k-1), k = 1 to N - 1, equal within each block.

    So each input is a chain of ramps, and the free moves are its values at their ends.
    """
    horizon = require_mpc(reference).horizon
    wanted = f"a horizon of {horizon} has {horizon - 1} increments"
    ends = [np.cumsum([0, *each]) for each in _for_each_input(reference, blocks, horizon - 1, wanted)]
    ramps = [np.array([np.interp(np.arange(horizon), each, unit) for unit in np.eye(len(each))]).T for each in ends]
    return _blocked(reference, ramps, False)


def propose_blocks(horizon: int, free_moves: int) -> list[list[int]]:
    """Patterns with `free_moves` blocks that sum to `horizon`, from even ones to ones that grow quickly.

    Early moves matter most, since only the first is applied. Each pattern grows geometrically.
    """
    count("free_moves", free_moves, most=count("horizon", horizon))
    patterns = []
    for growth in (1.0, 1.4, 2.0, 3.0, 1e3):
        shares = growth ** (np.arange(free_moves) - free_moves + 1.0)
        blocks = np.ones(free_moves, dtype=int)
        for _ in range(horizon - free_moves):  # each further step goes to the block furthest below its share
            blocks[(shares / shares.sum() * horizon - blocks).argmax()] += 1
        patterns.append(sorted(blocks.tolist()))
    return [pattern for index, pattern in enumerate(patterns) if pattern not in patterns[:index]]


def _for_each_input(reference: MPC, blocks: Any, total: int, wanted: str) -> list[list[int]]:
    if not isinstance(blocks, Sequence | np.ndarray) or isinstance(blocks, str):
        raise InputError("blocks", "must be a list of whole numbers, or one such list for each input")
    inputs = reference.plant.inputs
    lists = list(blocks) if len(blocks) and all(map(np.iterable, blocks)) else [blocks] * inputs
    if len(lists) != inputs:
        raise InputError("blocks", f"must have a list for each of the {inputs} inputs, but has {len(lists)}")
    runs = [[count("blocks", length) for length in each] for each in lists]
    for each in runs:
        if sum(each) != total:
            raise InputError("blocks", f"must sum to {total} ({wanted}), but sum to {sum(each)}")
    return runs


def _blocked(reference: MPC, shapes: list[Array], around_lqr: bool) -> MPC:
    """`shapes` has, for each input, a column for each free move, giving its effect at every step."""
    if reference._shortcuts.moves is not None:
        raise InputError("blocks", "the moves are already blocked")
    units = np.eye(len(shapes))
    basis = np.hstack([np.kron(shape, units[:, [which]]) for which, shape in enumerate(shapes)])
    in_time = np.argsort((basis != 0).argmax(axis=0), kind="stable")
    return reference.with_(_shortcuts=replace(reference._shortcuts, moves=Moves(basis[:, in_time], around_lqr)))
