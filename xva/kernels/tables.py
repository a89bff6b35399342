"""The tables that the kernels read. The kernels know no finance: models and books reach them in this form.

The state is float32 [tile, date, row, TILE]. A tile holds TILE consecutive paths, and a cell is date * rows + row.
"""

from typing import Any, NamedTuple

import numpy as np

from ..arrays import DeviceArray

# Path p of tile t takes word p // GROUPS of the Philox output for path group t * GROUPS + p % GROUPS.
# This fixes which numbers a path gets, so it is part of the run format.
TILE = 256
GROUPS = TILE // 4
MOST_CALLS = 128  # margin calls in a step: one for each bit of a Philox output
CLOCK_BINS = 16  # to a unit of the clock, when it is hashed: few enough that the back ends' rounding rarely shows


def _as_kernel_array(values: Any) -> np.ndarray:
    values = np.asarray(values)
    dtype = np.float32 if values.dtype.kind == "f" else np.uint64 if values.dtype == np.uint64 else np.uint32
    return np.ascontiguousarray(values, dtype=dtype)


class Draws(NamedTuple):
    """The address of the random normals that a step takes."""

    seed: int
    stream: int
    mirrored: bool  # each odd path takes minus the normals of the path before it
    first_tile: int


class StepTables(NamedTuple):
    """The coefficients of the `advance` kernel, whose step i takes the state from date i to date i + 1.

    A step's inputs are the Gaussian rows at date i followed by one normal per noise id. A sparse matrix maps them to
    the `out_rows` at date i + 1 (with `drift` added), followed by the normal that drives each CIR intensity.
    """

    initial: DeviceArray  # the Gaussian rows, the intensities and their integrals
    noise_ids: DeviceArray  # [noise]
    out_rows: DeviceArray  # [linear row]
    drift: DeviceArray  # [step, linear row]
    starts: DeviceArray  # [linear rows + intensities + 1], into columns
    columns: DeviceArray  # [entry]
    coefficients: DeviceArray  # [step, entry]
    cir: DeviceArray  # [step, intensity, 6], from `Cir.step_coefficients` in xva/models/credit.py

    @property
    def gaussians(self) -> int:
        return len(self.initial) - 2 * self.cir.shape[1]

    @staticmethod
    def of(**arrays: Any) -> "StepTables":
        return StepTables(**{name: _as_kernel_array(values) for name, values in arrays.items()})


class ValueTables(NamedTuple):
    """The coefficients of the `value` kernel, which gives the value of every netting set on every path.

    At each date the kernel fills a few basis rows, which all the sets share, and takes a weighted sum of them:

        value[set] = sum_k weight_k basis[columns_k].

    The first basis rows are FX rates, starting with 1 for the base currency. Each later row is a term with two linear
    forms of the path's state, its exponent and its gate, each of them offset + sum_k coefficient_k state[cell_k]. The
    gate is the d in a factor N(d), N being the normal distribution function. A term is one of:

    - FX * expm1(exponent), where the gate's offset is infinite. Cash flows, and so swaps, are sums of these. The 1
      that expm1 leaves out is in the weight on the FX row, which keeps rounding in proportion to the risk.
    - FX * exp(exponent) * N(gate), as in an option's formula. A very steep gate makes N an indicator, such as that of
      a past exercise.

    An earlier term may stand in for FX, which makes a chain of products. Where the gate's offset is minus infinity, the
    term is the FX rate at the start of its chain less that earlier term.

    xva/pricing/netting.py turns cash flows into terms, and xva/pricing/table_builder.py packs them into these tables.
    """

    fx_rows: DeviceArray  # [FX rate], the state rows of their logs
    term_starts: DeviceArray  # [date + 1], into the terms
    term_fx: DeviceArray  # [term], the basis row of its FX rate, or of an earlier term
    offsets: DeviceArray  # [2 term]: each term's exponent, and then its gate
    form_starts: DeviceArray  # [2 term + 1], into cells and coefficients
    cells: DeviceArray
    coefficients: DeviceArray
    weight_starts: DeviceArray  # [date * sets + 1], into columns and weights
    # The weights are a sparse matrix of netting sets by basis rows, so each one's column is the basis row that it
    # multiplies. Elsewhere a table's "column" is one of its outputs, such as a netting set.
    columns: DeviceArray
    weights: DeviceArray

    @property
    def widest(self) -> int:
        """The largest number of basis rows at any date."""
        return len(self.fx_rows) + 1 + int(np.diff(self.term_starts).max())

    def without_idle_fx(self) -> "ValueTables":
        """Return tables that give the same values, without the exponentials of FX rates that nothing reads."""
        is_kept = np.ones(self.widest, dtype=bool)
        is_kept[1 : len(self.fx_rows) + 1] = False
        is_kept[self.term_fx] = is_kept[self.columns] = True
        place = (np.cumsum(is_kept) - 1).astype(np.uint32)
        fx_rows = self.fx_rows[is_kept[1 : len(self.fx_rows) + 1]]
        return self._replace(fx_rows=fx_rows, term_fx=place[self.term_fx], columns=place[self.columns])

    def column_count(self, dates: int) -> int:
        return (len(self.weight_starts) - 1) // dates

    @staticmethod
    def of(**arrays: Any) -> "ValueTables":
        return ValueTables(**{name: _as_kernel_array(values) for name, values in arrays.items()})


class SamplingTables(NamedTuple):
    """The coefficients of the `sample` kernel, which takes each set from the ends of a step to a time within it.

    This is the accurate rule of docs/methods/time.md. The clock is a row of the state that holds a standard normal for
    each step and path, and so draws the sampled time.

    That time lies a share s = N(clock) of the way through the step, and g is the growth of cash over the step. With
    `start` the earlier value less what is paid by then, and `end` the later one plus what is still owed,

        sampled value = g start + sqrt(s) (end - g start).

    Discounted, `start` and `end` are one martingale, so this has the mean and the variance of its value in between.
    It is 0 from s = `lives` on. Like all that is sampled, it is in money of the step's end.

    A margined set adds a move over its margin period: the close-out less the value, at the step's start up to
    s = `switches`, and at its end beyond. That move includes minus the spike, which is the value of what is paid in
    the period. The spike is part of the set's value, and must cancel against it. So the chosen end's spike gives way
    to one that goes to the sampled time just as the value does.

    If it has a minimum transfer, it makes `calls` margin calls in the step. Apart from the step's payments, which fall
    at its jump, its value goes from `start` to `end` as start + w (end - start) - q w (1 - w). Here w is a random walk
    of unit variance from 0 to 1, whose signs are a hash of the clock, the date and the lane. The calls are even in
    the walk's variance, which is linear in s on either side of the turn. With c the set's convexity,
    q = c (sqrt|end| - sqrt|start|)^2 where both values have the sign of c, and 0 elsewhere. So at c = 1 the value is
    the square of a walk, and stays positive as a bought option's does.
    """

    places: DeviceArray  # [set]: 1 + its place among the margined sets, or 0
    terms: DeviceArray  # [margined set, 5]: the thresholds, the minimum transfers and the independent amount
    active: DeviceArray  # [date, margined set]: 1 while it holds collateral, then 0
    lives: DeviceArray  # [step, set]
    switches: DeviceArray  # [step, margined set]
    timings: DeviceArray  # [step, margined set, 4]: the jump, the turn, the walk's variance by then, and the convexity
    calls: DeviceArray  # [step]: at most MOST_CALLS, and 0 if no set has a minimum transfer

    @staticmethod
    def of(**arrays: Any) -> "SamplingTables":
        return SamplingTables(**{name: _as_kernel_array(values) for name, values in arrays.items()})


# These tables hold a step's payments. `table_kind` in exposure/compiled_book.py describes each.
DUE_TABLES = (
    "value_paid",
    "value_owed",
    "closeout_paid",
    "closeout_owed",
    "closeout_spike_start",
    "closeout_spike_end",
)


class SamplingArrays(NamedTuple):
    """The arrays that the `sample` kernel reads and writes.

    Each is [date, set or margined set, path]. The last five are written, from their second date on.
    """

    value: DeviceArray
    closeout: DeviceArray
    # The next six are the `DUE_TABLES`, which hold only the paths that are in the state.
    value_paid: DeviceArray
    value_owed: DeviceArray
    closeout_paid: DeviceArray
    closeout_owed: DeviceArray
    closeout_spike_start: DeviceArray
    closeout_spike_end: DeviceArray
    collateral: DeviceArray
    sampled_share: DeviceArray  # [date, 1, path]
    sampled_value: DeviceArray
    sampled_collateral: DeviceArray
    sampled_exposure: DeviceArray
