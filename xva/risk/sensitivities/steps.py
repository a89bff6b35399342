"""The part of the step from date to date that a bump changes."""

import numpy as np

from ...arrays import Floats, Mask, sums_by
from ...kernels.tables import StepTables

_ROUNDING = 1e-12


def moved_rows(base: StepTables, bumped: StepTables) -> Mask:
    """Return a mask of the `out_rows` that start or step differently, or that read a row which does.

    The tables must have no intensities.
    """
    if not _is_alike(base, bumped):
        return np.ones(len(base.out_rows), dtype=bool)
    row_of_entry = np.repeat(np.arange(len(base.out_rows)), np.diff(base.starts))
    moved = (base.drift != bumped.drift).any(axis=0)
    moved[: base.gaussians] |= base.initial != bumped.initial
    moved[row_of_entry[(np.abs(base.coefficients - bumped.coefficients) > _ROUNDING).any(axis=0)]] = True
    for _ in range(2):  # rates move prices, and prices their branches
        moved[row_of_entry[np.isin(base.columns, np.flatnonzero(moved[: base.gaussians]))]] = True
    return moved


def fixed_shifts(base: StepTables, bumped: StepTables) -> Floats | None:
    """Return how far every path moves, [date, out row], or None if the paths move by different amounts.

    They all move alike if only starts and drifts change, as under a bump of a spot or a curve.
    """
    if not (_is_alike(base, bumped) and (np.abs(base.coefficients - bumped.coefficients) <= _ROUNDING).all()):
        return None
    shifts = np.zeros((len(base.drift) + 1, len(base.out_rows)))
    shifts[0, : base.gaussians] = bumped.initial.astype(float) - base.initial
    shifts[1:] = bumped.drift.astype(float) - base.drift
    carried = np.flatnonzero(base.columns < base.gaussians)
    rows = np.searchsorted(base.starts, carried, side="right") - 1
    for date, coefficients in enumerate(base.coefficients[:, carried]):
        shifts[date + 1] += sums_by(rows, coefficients * shifts[date, base.columns[carried]], shifts.shape[1])
    return shifts


def _is_alike(base: StepTables, bumped: StepTables) -> bool:
    """Return whether the two tables have the same sparsity pattern and draw the same normals."""
    return all(
        np.array_equal(getattr(base, name), getattr(bumped, name)) for name in ("starts", "columns", "noise_ids")
    )


def restricted(tables: StepTables, rows: Mask) -> StepTables:
    """Return tables that step only these `out_rows` and the intensities, and draw only the normals they need."""
    lengths = np.diff(tables.starts)
    first_normal = tables.gaussians
    is_stepped = np.append(rows, np.ones(len(lengths) - len(rows), dtype=bool))
    entries = np.repeat(is_stepped, lengths)
    columns = tables.columns[entries].astype(np.int64)
    drawn = np.unique(columns[columns >= first_normal])
    return StepTables.of(
        initial=tables.initial,
        noise_ids=tables.noise_ids[drawn - first_normal],
        out_rows=tables.out_rows[rows],
        drift=tables.drift[:, rows],
        starts=np.cumsum([0, *lengths[is_stepped].tolist()]),
        columns=np.where(columns < first_normal, columns, first_normal + np.searchsorted(drawn, columns)),
        coefficients=tables.coefficients[:, entries],
        cir=tables.cir,
    )
