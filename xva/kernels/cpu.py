"""The kernels in Numba. Paths are innermost, so every loop over a tile becomes vector code.

tables.py gives the equations. `_advance` steps the risk factors, and `_value` values the netting sets on them.
"""

# Numba supplies an intrinsic's first argument, which Pyright would report as missing from every call.
# pyright: reportCallIssue=false

import math
from typing import Any

import numpy as np

from . import simd
from .cpu_sampling import SCRATCH_ROWS, sample_steps
from .simd import bits_of, combine_rows, from_bits, inlined, kernel, log, philox, sin_cos
from .tables import GROUPS, TILE, Draws, SamplingArrays, SamplingTables, StepTables, ValueTables

f32 = np.float32
i32 = np.int32
u32 = np.uint32
u64 = np.uint64
_LOW = u64(0xFFFFFFFF)
_STEP_SLOPE = 5e11  # a gate with a larger coefficient, which is an inverse deviation, is taken for a step function


@inlined
def _fill_words(words: Any, seed: Any, stream: Any, step: Any, factor: Any, tile: Any) -> None:
    """Draw one random 32-bit word for each path of a tile, addressed by stream, step, factor and path."""
    step_word = u64(step) | (factor >> u64(32) << u64(16))
    for group in range(GROUPS):
        a, b, c, d = philox(u64(tile * GROUPS + group), step_word, factor & _LOW, u64(stream), seed)
        words[group] = a
        words[GROUPS + group] = b
        words[2 * GROUPS + group] = c
        words[3 * GROUPS + group] = d


@inlined
def _uniform(word: Any) -> Any:
    """Turn a random word into a uniform in (0, 1], with 31 bits near 0, where the tails are."""
    return f32(i32(word >> u32(1))) * f32(2.0**-31) + f32(2.0**-32)


@kernel
def _fill_normals(out: Any, words: Any, seed: Any, stream: Any, step: Any, factor: Any, tile: Any) -> None:
    """Draw one factor's standard normals for a tile, by the Box-Muller transform.

    The first half of the words give radii. The second half give angles within a half turn and, in their last bit, the
    sign of the cosine.
    """
    _fill_words(words, seed, stream, step, factor, tile)
    for k in range(TILE // 2):
        radius = np.sqrt(f32(-2) * log(_uniform(words[k])))
        turn = i32(words[TILE // 2 + k])
        sine, cosine = sin_cos(f32(turn) * f32(math.pi * 2.0**-32))
        out[k] = from_bits(i32(bits_of(radius * cosine) ^ i32(turn << 31)))
        out[TILE // 2 + k] = radius * sine


@kernel
def _fill_tiles(out: Any, words: Any, seed: Any, stream: Any, step: Any, factors: Any, first_tile: Any) -> None:
    """Fill `out`, which is [tile, factor, TILE], with standard normals."""
    for tile in range(len(out)):
        for row, factor in enumerate(factors):
            _fill_normals(out[tile, row], words, seed, stream, step, factor, first_tile + tile)


@kernel
def _fill_exponentials(out: Any, words: Any, seed: Any, stream: Any, step: Any, factors: Any, first_tile: Any) -> None:
    """Fill `out`, which is [factor, tile, TILE], with draws from Exp(1)."""
    for row in range(len(factors)):
        for tile in range(out.shape[1]):
            _fill_words(words, seed, stream, step, factors[row], first_tile + tile)
            draws = out[row, tile]
            for k in range(TILE):
                draws[k] = -log(_uniform(words[k]))


@kernel
def _step_cir(intensity: Any, hazard: Any, last_intensity: Any, last_hazard: Any, normal: Any, cir: Any) -> None:
    """Step a CIR intensity and its integral, the hazard, over one tile.

    This is the quadratic-exponential scheme of Andersen (2008), which matches the mean and the variance and stays
    non-negative. The next intensity is the square of a normal where psi = variance / mean^2 is at most 1.5. Elsewhere
    it is 0 or exponential. `Cir.step_coefficients` in xva/models/credit.py defines the coefficients in `cir`.
    """
    m0 = cir[0]
    m1 = cir[1]
    v0 = cir[2]
    v1 = cir[3]
    h0 = cir[4]
    h1 = cir[5]
    near_zero = False
    for k in range(TILE):
        mean = m0 + m1 * last_intensity[k]
        half_variance = v0 + v1 * last_intensity[k]
        near_zero |= half_variance > f32(0.75) * mean * mean
        centre = np.sqrt(abs(mean * mean - half_variance))
        root = np.sqrt(centre) + np.sqrt(half_variance / (mean + centre + f32(1e-30))) * normal[k]
        intensity[k] = root * root
    if near_zero:
        for k in range(TILE):
            mean = m0 + m1 * last_intensity[k]
            half_variance = v0 + v1 * last_intensity[k]
            if half_variance > f32(0.75) * mean * mean:
                chance_positive = mean * mean / (half_variance + f32(0.5) * mean * mean)
                upper_tail = f32(0.5) * math.erfc(normal[k] * f32(math.sqrt(0.5)))
                if upper_tail < chance_positive:
                    intensity[k] = mean / chance_positive * log(chance_positive / upper_tail)
                else:
                    intensity[k] = f32(0)
    for k in range(TILE):
        hazard[k] = last_hazard[k] + (h0 + h1 * (last_intensity[k] + intensity[k]))


@kernel
def _advance(
    state: Any,
    tables: Any,
    inputs: Any,
    words: Any,
    seed: Any,
    stream: Any,
    mirrored: Any,
    first_tile: Any,
    first: Any,
    last: Any,
) -> None:
    """Fill dates first + 1..last of the state, as `StepTables` describes. `inputs` and `words` are scratch space."""
    linear = len(tables.out_rows)
    names = tables.cir.shape[1]
    normal = inputs[-1]
    gaussians = len(tables.initial) - 2 * names
    starts = tables.starts
    columns = tables.columns
    for local in range(state.shape[0]):
        tile = first_tile + local
        for step in range(first, last):
            before = state[local, step]
            after = state[local, step + 1]
            weights = tables.coefficients[step]
            for row in range(gaussians):
                for k in range(TILE):
                    inputs[row, k] = before[row, k]
            for noise, factor in enumerate(tables.noise_ids):
                _fill_normals(inputs[gaussians + noise], words, seed, stream, step, factor, tile)
                if mirrored:
                    for k in range(TILE // 2):
                        inputs[gaussians + noise, 2 * k + 1] = -inputs[gaussians + noise, 2 * k]
            for row in range(linear):
                target = after[tables.out_rows[row]]
                drift = tables.drift[step, row]
                combine_rows(target, drift, inputs, columns, weights, starts[row], starts[row + 1])
            for name in range(names):
                combine_rows(normal, f32(0), inputs, columns, weights, starts[linear + name], starts[linear + name + 1])
                row = gaussians + name
                cir = tables.cir[step, name]
                _step_cir(after[row], after[row + names], before[row], before[row + names], normal, cir)


@inlined
def _fill_form(out: Any, history: Any, tables: Any, form: Any) -> None:
    """Evaluate one linear form of `ValueTables` on a tile's `history`, which is [cell, TILE]."""
    start = tables.form_starts[form]
    stop = tables.form_starts[form + 1]
    combine_rows(out, tables.offsets[form], history, tables.cells, tables.coefficients, start, stop)


@kernel
def _gated_term(row: Any, exponent: Any, factor: Any, is_constant: Any) -> None:
    """Replace the gate d in `row` by the term factor * exp(exponent) * N(d). This overwrites `exponent`.

    The loops are separate because short ones overlap better. A tile on which N(d) is 0 or 1 needs no series.
    """
    if is_constant:
        size = simd.exp(exponent[0])
        for k in range(TILE):
            exponent[k] = factor[k] * size
    else:
        for k in range(TILE):
            exponent[k] = factor[k] * simd.exp(exponent[k])
    is_smooth = False
    for k in range(TILE):
        is_smooth |= abs(row[k]) < f32(8)
    if is_smooth:
        for k in range(TILE):
            row[k] = exponent[k] * simd.normal_cdf(row[k])
    else:
        for k in range(TILE):
            row[k] = exponent[k] * (f32(1) if row[k] > 0 else f32(0))


@inlined
def _is_step(tables: Any, form: Any) -> Any:
    """Return whether a gate reads one cell so steeply that N is 0 or 1, as do the many gates on the clock."""
    start = tables.form_starts[form]
    return tables.form_starts[form + 1] == start + 1 and abs(tables.coefficients[start]) > f32(_STEP_SLOPE)


@kernel
def _step_gated_term(
    row: Any, exponent: Any, factor: Any, cell: Any, coefficient: Any, offset: Any, is_constant: Any
) -> None:
    """Set row = factor * exp(exponent) where coefficient * cell + offset > 0, and 0 elsewhere, in one pass."""
    if is_constant:
        size = simd.exp(exponent[0])
        for k in range(TILE):
            value = factor[k] * size
            row[k] = value if coefficient * cell[k] + offset > 0 else f32(0)
    elif simd.is_small(exponent):
        for k in range(TILE):
            value = factor[k] * (simd.small_expm1(exponent[k]) + f32(1))
            row[k] = value if coefficient * cell[k] + offset > 0 else f32(0)
    else:
        for k in range(TILE):
            value = factor[k] * simd.exp(exponent[k])
            row[k] = value if coefficient * cell[k] + offset > 0 else f32(0)


@kernel
def _value(out: Any, cells: Any, tables: Any, basis: Any, rows: Any, first: Any, first_path: Any, onto: Any) -> None:
    """Value every netting set at each date and on each path, as `ValueTables` describes.

    `cells` is the state as [tile, cell, TILE], with `rows` cells to a date, and `out` is [date, set, path]. For each
    tile and date, `basis` gets the FX rates and then the terms, and each set takes its weighted sum of them.
    """
    currencies = len(tables.fx_rows) + 1
    sets = out.shape[1]
    scratch = basis[-1]
    for k in range(TILE):
        basis[0, k] = 1
    for tile in range(cells.shape[0]):
        history = cells[tile]
        path = first_path + tile * TILE
        for date in range(first, first + out.shape[0]):
            for currency in range(1, currencies):
                log_fx = history[date * rows + tables.fx_rows[currency - 1]]
                fx = basis[currency]
                for k in range(TILE):
                    fx[k] = simd.exp(log_fx[k])
            first_term = np.int64(tables.term_starts[date])
            for term in range(first_term, np.int64(tables.term_starts[date + 1])):
                fx = basis[tables.term_fx[term]]
                row = basis[currencies + term - first_term]
                _fill_form(scratch, history, tables, 2 * term)
                is_constant = tables.form_starts[2 * term] == tables.form_starts[2 * term + 1]
                if tables.offsets[2 * term + 1] == np.inf:  # no gate, as for a swap's flows
                    simd.scaled_expm1(row, fx, scratch)
                elif tables.offsets[2 * term + 1] == -np.inf:  # the complement of a chain of earlier terms
                    root = np.int64(tables.term_fx[term])
                    while root >= currencies:
                        root = np.int64(tables.term_fx[first_term + root - currencies])
                    for k in range(TILE):
                        row[k] = basis[root, k] - fx[k]
                elif _is_step(tables, 2 * term + 1):
                    entry = tables.form_starts[2 * term + 1]
                    offset = tables.offsets[2 * term + 1]
                    cell = history[tables.cells[entry]]
                    _step_gated_term(row, scratch, fx, cell, tables.coefficients[entry], offset, is_constant)
                else:
                    _fill_form(row, history, tables, 2 * term + 1)
                    _gated_term(row, scratch, fx, is_constant)
            for column in range(sets):
                start = tables.weight_starts[date * sets + column]
                stop = tables.weight_starts[date * sets + column + 1]
                combine_rows(scratch, f32(0), basis, tables.columns, tables.weights, start, stop)
                target = out[date - first, column, path:]
                if not len(onto):
                    simd.stream_row(target, scratch)
                    continue
                earlier = onto[date - first, column, path:]
                for k in range(TILE):  # two loops, as the arrays may be one and would then not vectorise
                    scratch[k] += earlier[k]
                for k in range(TILE):
                    target[k] = scratch[k]


@kernel
def _export(
    out: Any, state: Any, scratch: Any, first: Any, first_row: Any, first_path: Any, shift: Any, exponentiate: Any
) -> None:
    """Copy rows of the state, shifted and perhaps exponentiated, to `out`, which is [date, row, path]."""
    for tile in range(state.shape[0]):
        for date in range(out.shape[0]):
            for row in range(out.shape[1]):
                source = state[tile, first + date, first_row + row]
                offset = shift[first + date, first_row + row]
                if exponentiate:
                    for k in range(TILE):
                        scratch[k] = simd.exp(source[k] + offset)
                else:
                    for k in range(TILE):
                        scratch[k] = source[k] + offset
                simd.stream_row(out[date, row, first_path + tile * TILE :], scratch)


@kernel
def expm1_in_place(values: Any) -> None:
    for k in range(len(values)):
        values[k] = simd.expm1(values[k])


@kernel
def add_scaled_rows(out: Any, start: Any, is_in_place: Any, values: Any, factors: Any) -> None:
    """Set out = start + values * factors. `add_scaled` in device.py gives the shapes."""
    for date in range(out.shape[0]):
        for row in range(out.shape[1]):
            target = out[date, row]
            earlier = start[date, row]
            value = values[date, row]
            factor = factors[date]
            if is_in_place:
                for k in range(len(target)):
                    target[k] += value[k] * factor[k]
            else:
                for k in range(len(target)):
                    target[k] = earlier[k] + value[k] * factor[k]


@kernel
def add_weighted_excess(total: Any, values: Any, factors: Any, weights: Any) -> None:
    """Add max(values, 0) * factors * weights to `total`. `weighted_excess` in device.py gives the shapes."""
    for date in range(values.shape[0]):
        for row in range(values.shape[1]):
            out = total[row]
            value = values[date, row]
            factor = factors[date]
            weight = weights[date, row]
            if len(weight) == 1:
                for k in range(len(out)):
                    out[k] += (f32(0) if value[k] < 0 else value[k]) * factor[k] * weight[0]
            else:
                for k in range(len(out)):
                    out[k] += (f32(0) if value[k] < 0 else value[k]) * factor[k] * weight[k]


class CpuKernels:
    """The CPU's implementation of `Kernels`, which device.py describes."""

    xp: Any = np
    batch_bytes = 8 * 2**20  # a batch's state stays in cache between the kernels

    def empty(self, shape: tuple[int, ...]) -> Any:
        # Streaming stores need an address that is a multiple of 64 bytes.
        memory = np.empty(math.prod(shape) + 16, dtype=f32)
        start = -memory.ctypes.data % 64 // 4
        return memory[start : start + math.prod(shape)].reshape(shape)

    def exponentials(self, seed: int, stream: int, step: int, factors: Any, first_tile: int, tiles: int) -> Any:
        out = np.empty((len(factors), tiles, TILE), dtype=f32)
        _fill_exponentials(out, np.empty(TILE, dtype=u32), u64(seed), stream, step, factors, first_tile)
        return out.reshape(len(factors), -1)

    def normals(self, seed: int, stream: int, step: int, factors: Any, first_tile: int, tiles: int) -> Any:
        out = self.empty((tiles, len(factors), TILE))
        _fill_tiles(out, np.empty(TILE, dtype=u32), u64(seed), stream, step, factors, first_tile)
        return out

    def advance(self, state: Any, tables: StepTables, draws: Draws, first: int, last: int) -> None:
        seed, stream, mirrored, first_tile = draws
        inputs = self.empty((tables.gaussians + len(tables.noise_ids) + 1, TILE))
        _advance(state, tables, inputs, np.empty(TILE, dtype=u32), u64(seed), stream, mirrored, first_tile, first, last)

    def value(
        self, out: Any, state: Any, tables: ValueTables, widest: int, first: int, first_path: int, onto: Any = None
    ) -> None:
        basis = self.empty((widest + 1, TILE))
        cells = state.reshape(len(state), -1, TILE)
        onto = np.empty((0, 0, 0), dtype=f32) if onto is None else onto
        _value(_aligned(out, first_path), cells, tables, basis, state.shape[2], first, first_path, onto)

    def sample(
        self,
        arrays: SamplingArrays,
        state: Any,
        tables: SamplingTables,
        rows: tuple[int, int],
        first: int,
        first_path: int,
    ) -> None:
        for out in arrays[-5:]:
            _aligned(out, first_path)
        scratch = self.empty((SCRATCH_ROWS, TILE))
        sample_steps(arrays, state, tables, scratch, np.empty((4, TILE), dtype=u32), *rows, first, first_path)

    def export(
        self, out: Any, state: Any, first: int, first_row: int, first_path: int, shift: Any, exponentiate: bool
    ) -> None:
        scratch = np.empty(TILE, dtype=f32)
        _export(_aligned(out, first_path), state, scratch, first, first_row, first_path, shift, exponentiate)


def _aligned(out: np.ndarray, first_path: int) -> np.ndarray:
    """Return `out` once it is known to be aligned, as a streaming store elsewhere would crash the process."""
    if out.size and (
        out.ctypes.data % 64
        or out.shape[-1] % TILE
        or first_path % TILE
        or not out[0].flags.c_contiguous
        or out.strides[0] % 64
    ):
        raise ValueError("the kernels write whole tiles, to arrays that come from `empty`")
    return out
