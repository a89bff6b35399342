"""The part of the step from date to date that a bump changes."""

import numpy as np

from ...arrays import Floats, Mask, sums_by
from ...kernels.tables import StepTables

_ROUNDING = 1e-12


def moved_rows(base: StepTables, bumped: StepTables) -> Mask:
    """Of tables without intensities, the `out_rows` that start or step differently, or read one that does."""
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
    """[date, out row]: how far every path moves, if only starts and drifts change, as with a spot or a curve."""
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
    return all(
        np.array_equal(getattr(base, name), getattr(bumped, name)) for name in ("starts", "columns", "noise_ids")
    )


def restricted(tables: StepTables, rows: Mask) -> StepTables:
    """Tables that step these `out_rows` and the intensities, and draw only the normals that they need."""
    lengths = np.diff(tables.starts)
    first = tables.gaussians
    kept = np.append(rows, np.ones(len(lengths) - len(rows), dtype=bool))
    entries = np.repeat(kept, lengths)
    columns = tables.columns[entries].astype(np.int64)
    drawn = np.unique(columns[columns >= first])
    return StepTables.of(
        initial=tables.initial,
        noise_ids=tables.noise_ids[drawn - first],
        out_rows=tables.out_rows[rows],
        drift=tables.drift[:, rows],
        starts=np.cumsum([0, *lengths[kept].tolist()]),
        columns=np.where(columns < first, columns, first + np.searchsorted(drawn, columns)),
        coefficients=tables.coefficients[:, entries],
        cir=tables.cir,
    )
