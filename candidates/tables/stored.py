"""A table as plain numbers, so that the very table that was verified can be kept and used again."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from candidates.tables.delaunay import interpolation
from candidates.tables.nearest import nearest_of
from candidates.tables.table import Table
from candidates.tables.triangulation import check_spread, tiles
from reference_controllers.mpc import MPC
from verify.arrays import count, matrix, one_of, positive
from verify.blocks.affine import Affine
from verify.blocks.lookup import Lookup
from verify.errors import InputError
from verify.loops.controller import Cost

FORMAT = 1


def table_data(table: Table) -> dict[str, Any]:
    """Each affine map is a list of rows, whose last entry is the constant."""
    frame, lookup, cost = table.parts
    data = {"format": FORMAT, "kind": table.kind, "reads": list(table.reads), "points": table.points.tolist()}
    if table.kind == "nearest_point":
        return {**data, "inputs": table.inputs.tolist()}
    if table.kind == "delaunay":
        return {**data, "inputs": table.inputs.tolist(), "simplices": table.simplices.tolist()}  # type: ignore[attr-defined]

    def rows(function: Affine) -> Any:
        return np.column_stack(function.data()).tolist()

    entries = [{"score": rows(lookup.score(index)), "law": rows(law)} for index, law in enumerate(lookup.laws)]
    numbers = {"resolution": lookup.resolution, "operations": cost.dense, "stored": cost.stored}
    return {**data, "frame": rows(frame), "entries": entries, **numbers}


class StoredTable(Table):
    """A saved table, used as it is whatever the reference now says."""

    def __init__(self, reference: MPC, data: Mapping[str, Any]) -> None:
        super().__init__(reference, None)
        if not isinstance(data, Mapping) or data.get("format") != FORMAT:
            raise InputError("file", f"is not a table of format {FORMAT}; a later mpcverify may have written it")
        try:
            one_of("kind", data["kind"], ("delaunay", "nearest_point", "partial_enumeration"))
            if tuple(data["reads"]) != self.reads:
                raise InputError("reads", f"must be {list(self.reads)}")
            self.kind, self.clips = data["kind"], data["kind"] == "partial_enumeration"
            self.points = matrix("points", data["points"], columns=len(self.centre))
            if self.clips:
                self.parts = self._entries(data)
            else:
                self.inputs = matrix("inputs", data["inputs"], len(self.points), self.task.plant.inputs)
                self.parts = self._simplices(data) if self.kind == "delaunay" else nearest_of(self.points, self.inputs)
        except InputError as error:
            raise InputError("file", f"does not hold a table for this reference: {error}") from None
        except (KeyError, TypeError, IndexError, np.linalg.LinAlgError) as error:
            raise InputError("file", f"is not a whole table: {error} is missing or malformed") from None

    def _simplices(self, data: Mapping[str, Any]) -> tuple[Affine, Lookup, Cost]:
        check_spread("points", self.points)
        self.simplices = np.sort(matrix("simplices", data["simplices"], columns=len(self.centre) + 1).astype(np.intp))
        parts = interpolation(self.points, self.inputs, self.simplices)
        # Proofs rest on the simplices tiling the hull, and a file may have been edited.
        if self.simplices.min() < 0 or not tiles(parts[0](self.points), self.simplices):
            raise InputError("simplices", "do not tile the hull of the points")
        return parts

    def _entries(self, data: Mapping[str, Any]) -> tuple[Affine, Lookup, Cost]:
        def function(key: str, rows: Any, height: int | None = None) -> Affine:
            both = matrix(key, rows, height, len(self.centre) + 1)
            return Affine(both[:, :-1], both[:, -1])

        laws = [function("law", entry["law"], self.task.plant.inputs) for entry in data["entries"]]
        scores = [function("score", entry["score"]) for entry in data["entries"]]
        cost = Cost.direct(count("operations", data["operations"], 0), count("stored", data["stored"], 0))
        lookup = Lookup(scores, laws, resolution=min(1.0, positive("resolution", data["resolution"])))
        return function("frame", data["frame"], len(self.centre)), lookup, cost

    def grown(self, point: Any) -> None:
        raise InputError("refine", "a saved table is fixed; refine a new one from its points")
