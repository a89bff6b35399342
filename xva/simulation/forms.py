"""Linear functions of the simulated state."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Integers, Mask


@dataclass(frozen=True)
class LinearForms:
    """Linear functions of the state.

    The n-th is offset[n] + sum_k coefficients[n, k] state[cells[n, k]], where a cell is date * rows + row.
    """

    offset: Floats
    cells: Integers
    coefficients: Floats

    @classmethod
    def of_cells(cls, cells: Integers) -> "LinearForms":
        """Return the forms that each pick one of these cells."""
        return cls(np.zeros(len(cells)), cells[:, None], np.ones((len(cells), 1)))

    @classmethod
    def constant(cls, offset: Floats) -> "LinearForms":
        return cls(offset, np.zeros((len(offset), 0), dtype=np.int64), np.zeros((len(offset), 0)))

    @classmethod
    def join(cls, parts: Sequence["LinearForms"]) -> "LinearForms":
        """Return the forms of all the parts, one after another. Shorter ones are padded with coefficients of 0."""
        offset = np.concatenate([part.offset for part in parts])
        shape = len(offset), max(part.cells.shape[1] for part in parts)
        cells = np.zeros(shape, dtype=np.int64)
        coefficients = np.zeros(shape)
        done = 0
        for part in parts:
            place = np.s_[done : done + len(part), : part.cells.shape[1]]
            cells[place] = part.cells
            coefficients[place] = part.coefficients
            done += len(part)
        return cls(offset, cells, coefficients)

    def __add__(self, other: "LinearForms | Floats") -> "LinearForms":
        if not isinstance(other, LinearForms):
            return LinearForms(self.offset + other, self.cells, self.coefficients)
        cells = np.hstack([self.cells, other.cells])
        coefficients = np.hstack([self.coefficients, other.coefficients])
        return LinearForms(self.offset + other.offset, cells, coefficients)

    def __mul__(self, multipliers: Floats | Mask) -> "LinearForms":
        """Return each form times its own multiplier."""
        return LinearForms(self.offset * multipliers, self.cells, self.coefficients * multipliers[:, None])

    def __getitem__(self, selection: Integers | Mask | slice) -> "LinearForms":
        return LinearForms(self.offset[selection], self.cells[selection], self.coefficients[selection])

    def __len__(self) -> int:
        return len(self.offset)

    def at(self, state: Floats) -> Floats:
        """Return the forms' values on one path's state, which is indexed by cell."""
        return self.offset + (self.coefficients * state[np.where(self.coefficients == 0, 0, self.cells)]).sum(axis=1)
