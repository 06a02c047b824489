"""The keys of every section of a study but the candidates."""

from __future__ import annotations

from typing import Annotated, Any

from pydantic import Discriminator, Tag

from reports.study.values import Numbers, Real, Section, SetKeys, TerminalCost

NameOrSet = Annotated[
    Annotated[str, Tag("")] | Annotated[SetKeys, Tag(" ")],
    Discriminator(lambda value: "" if isinstance(value, str) else " "),
]


class TruePlantKeys(Section):
    A: Numbers = None
    B: Numbers = None
    Bd: Numbers = None
    C: Numbers = None
    D: Numbers = None
    dt: float | None = None
    continuous: bool | None = None


class PlantKeys(TruePlantKeys):
    A: Numbers
    B: Numbers


class MPCKeys(Section):
    horizon: int | None = None
    Q: Numbers = None
    Q_output: Numbers = None
    R: Numbers = None
    R_rate: Numbers = None
    terminal_cost: TerminalCost = None
    terminal_set: NameOrSet | None = None
    u_min: Numbers = None
    u_max: Numbers = None
    du_min: Numbers = None
    du_max: Numbers = None
    x_min: Numbers = None
    x_max: Numbers = None
    y_min: Numbers = None
    y_max: Numbers = None
    u_set: SetKeys | None = None
    x_set: SetKeys | None = None
    y_set: SetKeys | None = None
    soft_weight: float | None = None
    soft_price: float | None = None
    x_setpoint: Numbers = None
    u_setpoint: Numbers = None


class TubeKeys(MPCKeys):
    w_input: SetKeys | None = None
    w_state: SetKeys | None = None
    K: Numbers = None


class ExplicitKeys(MPCKeys):
    domain: SetKeys | None = None
    detection: str | None = None


class TargetKeys(MPCKeys):
    u_price: Numbers = None
    y_price: Numbers = None
    Q_target: Numbers = None
    target_soft_price: float | None = None
    targets: str | None = None
    offset_model: str | None = None
    offset_noise: Numbers = None
    process_noise: Numbers = None
    measurement_noise: Numbers = None


class SteadyStateKeys(Section):
    Juu: Numbers
    Jud: Numbers
    Ju: Numbers = None
    Mu: Numbers = None
    M: Numbers = None
    Md: Numbers = None
    Gy: Numbers = None
    Gyd: Numbers = None
    u_min: Numbers = None
    u_max: Numbers = None
    y_min: Numbers = None
    y_max: Numbers = None
    matched: list[int] | None = None


REFERENCES: dict[str, type[Section]] = {
    "mpc": MPCKeys,
    "tube_mpc": TubeKeys,
    "explicit_mpc": ExplicitKeys,
    "target_mpc": TargetKeys,
    "steady_state": SteadyStateKeys,
}


class ObserverKeys(Section):
    kind: str | None = None
    L: Numbers = None
    poles: Numbers = None
    process_noise: Numbers = None
    measurement_noise: Numbers = None


class DisturbanceModelKeys(Section):
    A: Numbers
    B: Numbers = None
    C_input: Numbers = None
    C_state: Numbers = None
    C_output: Numbers = None


class SearchKeys(Section):
    x0: SetKeys | None = None
    u_prev: SetKeys | None = None
    impulse: SetKeys | None = None
    d0: SetKeys | None = None
    setpoint: SetKeys | None = None
    disturbance: SetKeys | None = None
    noise: SetKeys | None = None
    steps: int | None = None
    metric: str | None = None
    at: list[int] | None = None
    input_weight: Numbers = None
    state_weight: Numbers = None
    output_weight: Numbers = None
    max_gap: float | None = None


class SolveKeys(Section):
    rtol: float | None = None
    atol: float | None = None
    engine: str | None = None
    solver: str | None = None
    time_limit: Real | None = None
    jobs: int | None = None
    cluster: str | None = None
    out: str | None = None
    only: list[str] | None = None


class CertifyKeys(Section):
    method: str | None = None
    max_steps: int | None = None


class RankingKeys(Section):
    cost: str | None = None


SECTIONS: dict[str, type[Section]] = {
    "plant": PlantKeys,
    "true_plant": TruePlantKeys,
    "observer": ObserverKeys,
    "disturbance_model": DisturbanceModelKeys,
    "search": SearchKeys,
    "solve": SolveKeys,
    "certify": CertifyKeys,
    "ranking": RankingKeys,
}

Keys = dict[str, Any]
