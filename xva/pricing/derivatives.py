"""Pathwise derivatives of value tables, which are again value tables on the same terms.

A term is exponential in its first form, so its derivative is a multiple of itself. Gates are held still: summed over
an option's terms their derivatives cancel, as the payoff is 0 at the exercise boundary.
"""

import numpy as np
from scipy import sparse

from ..arrays import Integers, ramps
from ..kernels.tables import ValueTables
from .terms import EXPM1


def differentiated(tables: ValueTables, dates: int, rows: int, wanted: slice) -> tuple[ValueTables, Integers, Integers]:
    """In each of the `wanted` state rows of the value's own date, which has `rows` in all.

    The new table has a column for each pair that is ever nonzero. Also returns each one's old column and wanted row.
    """
    count = tables.column_count(dates)
    width = wanted.stop - wanted.start
    matrices = [
        _at_date(tables, date, count, range(date * rows + wanted.start, date * rows + wanted.stop), wanted)
        for date in range(dates)
    ]
    used = np.flatnonzero(sum(np.diff(matrix.indptr) for matrix in matrices))
    used = used if len(used) else np.zeros(1, dtype=np.int64)
    matrices = [matrix[used] for matrix in matrices]
    counts = np.concatenate([[0], *(np.diff(matrix.indptr) for matrix in matrices)])
    derived = tables._replace(
        weight_starts=np.cumsum(counts).astype(np.uint32),
        columns=np.concatenate([matrix.indices for matrix in matrices]).astype(np.uint32),
        weights=np.concatenate([matrix.data for matrix in matrices]).astype(np.float32),
    )
    return derived, used // width, used % width


def _at_date(tables: ValueTables, date: int, count: int, cells: range, wanted: slice) -> sparse.csr_array:
    """[column * wanted row, basis row]."""
    fx = len(tables.fx_rows) + 1
    width = len(cells)
    terms = np.arange(tables.term_starts[date], tables.term_starts[date + 1], dtype=np.int64)
    size = fx + len(terms)
    starts = tables.form_starts.astype(np.int64)
    lengths = starts[2 * terms + 1] - starts[2 * terms]
    entries = np.repeat(starts[2 * terms], lengths) + ramps(lengths)
    term = np.repeat(np.arange(len(terms)), lengths)
    place = tables.cells[entries].astype(np.int64) - cells.start
    slope = tables.coefficients[entries].astype(float)
    fx_of_basis = np.concatenate([np.arange(fx), tables.term_fx[terms]]).astype(np.int64)
    root = fx_of_basis
    while (root >= fx).any():  # a chain of terms starts at its FX rate
        root = root[root]
    is_expm1 = tables.offsets[2 * terms[term] + 1] == EXPM1
    # Each piece says that d(basis row) / d(state row) holds so much of another basis row.
    pieces = [
        (fx + term, place, fx + term, slope),
        (fx + term, place, fx_of_basis[fx + term], slope * is_expm1),
        (
            np.arange(size),
            np.append(-1, tables.fx_rows.astype(np.int64) - wanted.start)[root],
            np.arange(size),
            np.ones(size),
        ),
    ]
    source, place, target, slope = map(np.concatenate, zip(*pieces, strict=True))
    kept = (place >= 0) & (place < width) & (slope != 0)
    chain = sparse.csr_array((slope[kept], (source[kept], (place * size + target)[kept])), shape=(size, width * size))
    bounds = tables.weight_starts[date * count : (date + 1) * count + 1].astype(np.int64)
    own = slice(bounds[0], bounds[-1])
    weights = sparse.csr_array(
        (tables.weights[own].astype(float), tables.columns[own], bounds - bounds[0]), shape=(count, size)
    )
    return (weights @ chain).tocoo().reshape(count * width, size).tocsr()
