"""Our MILP beside the textbook model and beside random sampling, and how its time grows."""

from __future__ import annotations

import json
import math
import statistics
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.measuring import heading, measure, row
from reports import load_study

SLOW_FOR_THE_TEXTBOOK = 10.0


def _one(method: str, study: Path, name: str, seconds: float) -> dict[str, Any]:
    measured = measure([sys.executable, "-m", "benchmarks.one_case", method, study, name, seconds])
    if measured.status:
        raise RuntimeError(f"{method} failed on {name!r} of {study}")
    return {**json.loads(measured.output), "megabytes": round(measured.megabytes)}


def _interval(found: dict[str, Any]) -> str:
    ends = ("none" if end is None or math.isnan(end) else f"{end:.5g}" for end in (found["lower"], found["upper"]))
    return f"[{', '.join(ends)}]" + ("" if found["closed"] else " open")


def _share(value: float, ours: dict[str, Any]) -> str:
    return f"{value / ours['lower']:.1%}" if ours["lower"] and math.isfinite(value) else "-"


def against_baselines(studies: list[Path], only: list[str], seconds: float) -> None:
    columns = ("Ours, s", "MB", "Interval", "At 2 s", "Textbook, s", "MB", "Interval", "Ratio", "Sampling")
    heading("The MILP against its baselines, on one core each", "Study", "Candidate", *columns)
    ratios, stopped = [], 0
    for study in studies:
        for name in load_study(study).names:
            if only and name not in only:
                continue
            ours, theirs = (_one(method, study, name, seconds) for method in ("milp", "textbook"))
            sampled = _one("sampling", study, name, ours["seconds"])["lower"]
            baseline: list[object] = ["-"] * 4
            if "seconds" in theirs:
                ratio = theirs["seconds"] / ours["seconds"]
                shown = f"{'' if theirs['closed'] else '> '}{ratio:.1f}"
                baseline = [theirs["seconds"], theirs["megabytes"], _interval(theirs), shown]
                if theirs["seconds"] > SLOW_FOR_THE_TEXTBOOK:
                    ratios.append(ratio)
                    stopped += not theirs["closed"]
            mine = ours["seconds"], ours["megabytes"], _interval(ours), _share(ours["early"], ours)
            row(study.stem, name, *mine, *baseline, _share(sampled, ours))
    if ratios:
        print(
            f"\nGeometric mean of the ratio over the {len(ratios)} cases that take the textbook model more than "
            f"{SLOW_FOR_THE_TEXTBOOK:g} s: {statistics.geometric_mean(ratios):.1f}. "
            f"It was stopped at {seconds:g} s in {stopped} of them."
        )


def _chain(masses: int, horizon: int, steps: int) -> str:
    springs = np.eye(masses, k=1) + np.eye(masses, k=-1) - 2 * np.eye(masses)
    A = np.block([[0 * springs, np.eye(masses)], [springs, 0 * springs]])
    return (
        f"plant = {{ A = {A.tolist()}, B = {np.eye(2 * masses)[:, [masses]].tolist()}, continuous = true, dt = 0.5 }}\n"
        f"reference = {{ horizon = {horizon}, Q = 1, R = 1, u_min = -0.5, u_max = 0.5 }}\n"
        f"search = {{ x0 = {{ min = -0.4, max = 0.4 }}, steps = {steps} }}\n"
        f'candidate = [{{ name = "blocked", kind = "move_blocking", blocks = [1, 1, 2, {horizon - 4}] }}]\n'
    )


def growth(seconds: float) -> None:
    heading(
        "Growth, for blocked moves on a chain of masses", "Dimensions", "Horizon", "Steps", "Seconds", "MB", "Interval"
    )
    sizes = [(3, horizon, 1) for horizon in (5, 10, 15, 20)] + [(masses, 10, 1) for masses in (2, 4, 6, 8)]
    with tempfile.TemporaryDirectory() as folder:
        for masses, horizon, steps in [*sizes, (3, 10, 2), (3, 10, 3)]:
            (study := Path(folder) / "chain.toml").write_text(_chain(masses, horizon, steps))
            found = _one("milp", study, "blocked", seconds)
            row(2 * masses, horizon, steps, found["seconds"], found["megabytes"], _interval(found))
