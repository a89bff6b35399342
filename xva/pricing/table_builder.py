"""Packs terms into the value kernel's tables, a date at a time."""

import numpy as np
from scipy import sparse

from ..arrays import Integers
from ..kernels.tables import ValueTables
from ..simulation.forms import LinearForms
from .terms import EXPM1, Terms


class TableBuilder:
    def __init__(self, count: int, fx_rows: Integers) -> None:
        self._count = count
        self._fx_rows = fx_rows
        self._width = len(fx_rows) + 1  # basis rows so far at this date
        self._entries: list[tuple[np.ndarray, ...]] = []  # this date's (weights, columns, basis rows)
        self._parts: dict[str, list[np.ndarray]] = {name: [np.zeros(0, dtype=int)] for name in ValueTables._fields[1:]}

    def add(self, terms: Terms, fx: int) -> None:
        weights = terms.weights
        first = fx if terms.exponent is None else self._width
        self._entries.append((weights.amounts, weights.columns, weights.terms + first))
        if terms.exponent is None:
            return
        size = len(terms.exponent)
        self._width += size
        forms = [terms.exponent, LinearForms.constant(np.full(size, EXPM1)) if terms.gate is None else terms.gate]
        both = forms[0] + forms[1]
        used = both.coefficients != 0
        parents = np.full(size, -1) if terms.parents is None else terms.parents
        self._append(
            term_fx=np.where(parents < 0, fx, parents + first),
            offsets=np.column_stack([form.offset for form in forms]).ravel(),
            form_starts=np.column_stack([(form.coefficients != 0).sum(axis=1) for form in forms]).ravel(),
            cells=both.cells[used].astype(np.uint32),
            coefficients=both.coefficients[used].astype(np.float32),
        )

    def end_date(self) -> None:
        no_entry = np.zeros(0), np.zeros(0, dtype=int), np.zeros(0, dtype=int)
        weights, columns, rows = map(np.concatenate, zip(no_entry, *self._entries, strict=True))
        matrix = sparse.csr_array((weights, (columns, rows)), shape=(self._count, self._width))
        matrix.eliminate_zeros()
        self._append(
            term_starts=np.array([self._width - len(self._fx_rows) - 1]),
            weight_starts=np.diff(matrix.indptr),
            columns=matrix.indices.astype(np.uint32),
            weights=matrix.data.astype(np.float32),
        )
        self._width = len(self._fx_rows) + 1
        self._entries = []

    def tables(self) -> ValueTables:
        arrays = {name: np.concatenate(parts[1:] or parts) for name, parts in self._parts.items()}
        self._parts.clear()
        for name in ("term_starts", "form_starts", "weight_starts"):  # gathered as counts
            arrays[name] = np.concatenate([[0], np.cumsum(arrays[name])])
        for name in ("offsets", "coefficients"):
            arrays[name] = arrays[name].astype(np.float32)
        return ValueTables.of(fx_rows=self._fx_rows, **arrays)

    def _append(self, **arrays: np.ndarray) -> None:
        for name, array in arrays.items():
            self._parts[name].append(array)
