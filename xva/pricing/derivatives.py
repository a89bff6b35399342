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
    """Return tables of the values' derivatives in the `wanted` state rows of their own date, which has `rows` in all.

    The new tables have a column for each pair of an old column and a wanted row whose derivative is ever nonzero. The
    two arrays that follow give each new column's old column, and its place among the wanted rows.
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
    """Return the weights of one date's derivatives, as [column * wanted row, basis row]."""
    fx_count = len(tables.fx_rows) + 1
    width = len(cells)
    terms = np.arange(tables.term_starts[date], tables.term_starts[date + 1], dtype=np.int64)
    size = fx_count + len(terms)
    starts = tables.form_starts.astype(np.int64)
    lengths = starts[2 * terms + 1] - starts[2 * terms]
    entries = np.repeat(starts[2 * terms], lengths) + ramps(lengths)
    term = np.repeat(np.arange(len(terms)), lengths)
    place = tables.cells[entries].astype(np.int64) - cells.start
    slope = tables.coefficients[entries].astype(float)
    fx_of_basis = np.concatenate([np.arange(fx_count), tables.term_fx[terms]]).astype(np.int64)
    root = fx_of_basis
    while (root >= fx_count).any():  # a chain of terms starts at its FX rate
        root = root[root]
    is_expm1 = tables.offsets[2 * terms[term] + 1] == EXPM1
    # Each piece says that d(basis row) / d(state row) holds so much of another basis row. The three come from a term's
    # exponent, from the 1 that expm1 leaves out, and from the FX rate.
    pieces = [
        (fx_count + term, place, fx_count + term, slope),
        (fx_count + term, place, fx_of_basis[fx_count + term], slope * is_expm1),
        (
            np.arange(size),
            np.append(-1, tables.fx_rows.astype(np.int64) - wanted.start)[root],
            np.arange(size),
            np.ones(size),
        ),
    ]
    source, place, target, slope = map(np.concatenate, zip(*pieces, strict=True))
    is_wanted = (place >= 0) & (place < width) & (slope != 0)
    jacobian = sparse.csr_array(
        (slope[is_wanted], (source[is_wanted], (place * size + target)[is_wanted])), shape=(size, width * size)
    )
    bounds = tables.weight_starts[date * count : (date + 1) * count + 1].astype(np.int64)
    date_entries = slice(bounds[0], bounds[-1])
    weights = sparse.csr_array(
        (tables.weights[date_entries].astype(float), tables.columns[date_entries], bounds - bounds[0]),
        shape=(count, size),
    )
    return (weights @ jacobian).tocoo().reshape(count * width, size).tocsr()
