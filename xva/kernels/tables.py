"""What the kernels read. They know no finance: models and books reach them as these tables.

The state is float32 [tile, date, row, TILE]. A tile holds TILE consecutive paths, and a cell is date * rows + row.
"""

from typing import Any, NamedTuple

import numpy as np

from xva.arrays import DeviceArray

# Path p of tile t takes word p // GROUPS of the Philox output for path group t * GROUPS + p % GROUPS.
# This fixes which numbers a path gets, so it is part of the run format.
TILE = 256
GROUPS = TILE // 4


def _as_kernel_array(values: Any) -> np.ndarray:
    values = np.asarray(values)
    dtype = np.float32 if values.dtype.kind == "f" else np.uint64 if values.dtype == np.uint64 else np.uint32
    return np.ascontiguousarray(values, dtype=dtype)


class StepTables(NamedTuple):
    """Step i takes the state from date i to date i + 1.

    Its inputs are the Gaussian rows at date i followed by one normal per noise id. A sparse matrix maps them to the
    Gaussian rows at date i + 1 (with `drift` added), followed by the normal that drives each CIR intensity.
    """

    initial: DeviceArray  # [row], without the bridge rows
    noise_ids: DeviceArray  # [noise]
    drift: DeviceArray  # [step, Gaussian row]
    starts: DeviceArray  # [Gaussian rows + intensities + 1], into columns
    columns: DeviceArray  # [entry]
    coefficients: DeviceArray  # [step, entry]
    cir: DeviceArray  # [step, intensity, 6]
    bridge_rows: DeviceArray  # [bridge normal]
    bridge_ids: DeviceArray  # [bridge normal]

    @staticmethod
    def of(**arrays: Any) -> "StepTables":
        return StepTables(**{name: _as_kernel_array(values) for name, values in arrays.items()})


class ValueTables(NamedTuple):
    """At each date, value[set] = sum_k weight_k basis[column_k].

    The first basis rows are the currencies' FX rates, 1 for the base. Each later row is one term:
    FX rate * expm1(offset + sum_k coefficient_k state[cell_k]).
    """

    fx_rows: DeviceArray  # [foreign currency], the state rows of ln FX
    term_starts: DeviceArray  # [date + 1], into the terms
    term_currency: DeviceArray  # [term]
    term_offset: DeviceArray  # [term]
    form_starts: DeviceArray  # [term + 1], into cells and coefficients
    cells: DeviceArray
    coefficients: DeviceArray
    weight_starts: DeviceArray  # [date * sets + 1], into columns and weights
    columns: DeviceArray
    weights: DeviceArray

    @staticmethod
    def of(**arrays: Any) -> "ValueTables":
        return ValueTables(**{name: _as_kernel_array(values) for name, values in arrays.items()})
