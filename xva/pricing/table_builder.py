"""The last step before the value kernel: packing `Terms` into its `ValueTables` (xva/kernels/tables.py).

At each date the kernel fills basis rows on every path: first 1 and the FX rates, and then one row for each term,

    basis = FX * expm1(exponent)    for a cash flow,        basis = FX * exp(exponent) N(d)    for an option,
    value[column] = sum over rows of weight[column, row] * basis[row].

For a swap, netting.py gives the exponent -B_k . x with the weight w_k for each Chebyshev node, and likewise for each
running coupon. Its constant becomes a weight on the FX row itself. Everything is rounded to float32 here.
"""

import numpy as np
from scipy import sparse

from ..arrays import Integers
from ..kernels.tables import ValueTables
from ..simulation.forms import LinearForms
from .terms import EXPM1, Terms


class TableBuilder:
    """A builder of the tables for `count` columns. `fx_rows` are the state rows of the log FX rates.

    For each date in turn, call `add` with each of its `Terms` and then `end_date`. Finally call `tables`, once.
    """

    def __init__(self, count: int, fx_rows: Integers) -> None:
        self._count = count
        self._fx_rows = fx_rows
        self._width = len(fx_rows) + 1  # basis rows so far at this date
        self._entries: list[tuple[np.ndarray, ...]] = []  # this date's (weights, columns, basis rows)
        self._pieces: dict[str, list[np.ndarray]] = {name: [np.zeros(0, dtype=int)] for name in ValueTables._fields[1:]}

    def add(self, terms: Terms, fx: int) -> None:
        """Add terms to this date. `fx` is the basis row of their FX rate, which is 0 for the base currency."""
        weights = terms.weights
        first_row = fx if terms.exponent is None else self._width
        self._entries.append((weights.amounts, weights.columns, weights.terms + first_row))
        if terms.exponent is None:
            return
        size = len(terms.exponent)
        self._width += size
        gate = LinearForms.constant(np.full(size, EXPM1)) if terms.gate is None else terms.gate
        forms = [terms.exponent, gate]
        both = terms.exponent + gate  # a sum lists the exponent's entries and then the gate's, as the tables do
        used = both.coefficients != 0
        parents = np.full(size, -1) if terms.parents is None else terms.parents
        self._append(
            term_fx=np.where(parents < 0, fx, parents + first_row),
            offsets=np.column_stack([form.offset for form in forms]).ravel(),
            form_starts=np.column_stack([(form.coefficients != 0).sum(axis=1) for form in forms]).ravel(),
            cells=both.cells[used].astype(np.uint32),
            coefficients=both.coefficients[used].astype(np.float32),
        )

    def end_date(self) -> None:
        """Sum this date's weights into a sparse [column, basis row] matrix, and start the next date."""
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
        """Return the tables of all the dates, and release what was gathered."""
        arrays = {name: np.concatenate(pieces[1:] or pieces) for name, pieces in self._pieces.items()}
        self._pieces.clear()
        for name in ("term_starts", "form_starts", "weight_starts"):  # gathered as counts
            arrays[name] = np.concatenate([[0], np.cumsum(arrays[name])])
        for name in ("offsets", "coefficients"):
            arrays[name] = arrays[name].astype(np.float32)
        return ValueTables.of(fx_rows=self._fx_rows, **arrays)

    def _append(self, **arrays: np.ndarray) -> None:
        for name, array in arrays.items():
            self._pieces[name].append(array)
