"""Plants, sets, closed loops, and the questions that can be asked of them."""

from verify.errors import InputError, SolverError
from verify.geometry.sets import Box, Polytope
from verify.loops.controller import Controller
from verify.loops.loop import DisturbanceModel, Loop, Observer
from verify.loops.search import Search
from verify.questions.certify import certify
from verify.questions.export import export, to_pyomo
from verify.questions.worst_case import Result, replay, worst_case
from verify.stability.certificate import Certificate
from verify.systems.plant import Plant

__all__ = [
    "Box",
    "Certificate",
    "Controller",
    "DisturbanceModel",
    "InputError",
    "Loop",
    "Observer",
    "Plant",
    "Polytope",
    "Result",
    "Search",
    "SolverError",
    "certify",
    "export",
    "replay",
    "to_pyomo",
    "worst_case",
]
