"""The Numba kernel that takes each netting set to each step's sampled time. `SamplingTables` has its equations."""

# Numba supplies an intrinsic's first argument, which Pyright would report as missing from every call.
# pyright: reportCallIssue=false

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from . import simd
from .simd import inlined, kernel, philox
from .tables import CLOCK_BINS, MOST_CALLS, TILE

f32 = np.float32
u32 = np.uint32
u64 = np.uint64

# The rows of the scratch array, each a tile long.
SHARE = 0  # s, the share of the step that has passed at the sampled time
ROOT = 1  # sqrt(s)
GROWTH = 2  # g, the growth of cash over the step
CARRY = 3  # the growth of cash from the sampled time to the step's end
START = 4  # the value at the step's start, less what is paid by the sampled time
END = 5  # the value at the step's end, plus what is still owed at the sampled time
VALUE = 6  # the value at the sampled time
UNSECURED = 7  # the part of that value which collateral does not cover
MARGIN = 8  # the variation margin held
OUT = 9  # a row on its way to an output array, or a working row
MOVE = 10  # the coefficient of the walk in the value at a call; after the calls, a working row
FIRST_JUMP = 11  # the change in value from the payments up to the sampled time
SECOND_JUMP = 12  # the change from the payments after it
FIRST_CALL = 13  # the number of the first call that sees FIRST_JUMP
SECOND_CALL = 14  # the number of the first call that sees SECOND_JUMP
SAMPLED_CALL = 15  # the number of the call nearest to the sampled time
BEND = 16  # q, the coefficient of the walk's square
SPIKE_START = 17  # the value of what is paid in the margin period, at the step's start
SPIKE_END = 18  # the same at the step's end
SPIKE = 19  # the same at the sampled time
WALK = 20  # the first of the walk's rows, one for each call
SCRATCH_ROWS = WALK + MOST_CALLS
_STRIP = 16  # paths that go through a step's calls together; each call waits for the last, so one vector would stall


@inlined
def _clip(value: Any, lowest: Any, highest: Any) -> Any:
    value = highest if value > highest else value
    return lowest if value < lowest else value


@inlined
def _called(value: Any, margin: Any, receive: Any, pay: Any, mta_receive: Any, mta_pay: Any) -> Any:
    """Return the margin after a call, given the thresholds `receive` and `pay` and the minimum transfers."""
    target = value - _clip(value, -pay, receive)
    move = target - margin
    return target if (move >= mta_receive) | (move <= -mta_pay) else margin


@inlined
def _variance_by(share: Any, turn: Any, at_turn: Any) -> Any:
    """Return the part of a step's variance that has accrued by this share of it."""
    early = share * (at_turn / turn)
    late = f32(1) - (f32(1) - share) * ((f32(1) - at_turn) / (f32(1) - turn))
    return early if share < turn else late


@inlined
def _bend(start: Any, end: Any, convexity: Any) -> Any:
    """Return q of `SamplingTables`, which makes the value quadratic in the walk."""
    rise = np.sqrt(abs(end)) - np.sqrt(abs(start))
    return convexity * rise * rise if (convexity * start >= 0) & (convexity * end >= 0) else f32(0)


@kernel
def _fill_walk(rows: Any, words: Any, clock: Any, date: Any, calls: Any) -> None:
    """Fill the WALK rows with a random walk at each call. It has unit variance over the step, and ends at 1."""
    for k in range(TILE):
        key = u64(np.int64(np.floor(clock[k] * f32(CLOCK_BINS))))
        words[0, k], words[1, k], words[2, k], words[3, k] = philox(key, u64(k), u64(date), u64(0), u64(0))
    size = f32(1) / np.sqrt(f32(calls))
    total = rows[OUT]
    for k in range(TILE):
        total[k] = 0
    for call in range(calls):
        walk = rows[WALK + call]
        bits = words[call // 32]
        shift = u32(call % 32)
        for k in range(TILE):
            total[k] += size if u32(bits[k] >> shift) & u32(1) else -size
            walk[k] = total[k]
    for call in range(calls):
        walk = rows[WALK + call]
        elapsed = f32(call + 1) / f32(calls)
        for k in range(TILE):
            walk[k] += elapsed * (f32(1) - total[k])


@intrinsic
def _make_calls(_context: Any, rows: Any, calls: Any, receive: Any, pay: Any, mta_receive: Any, mta_pay: Any) -> Any:
    """Take MARGIN through a step's calls, and leave in UNSECURED what it lacks at SAMPLED_CALL.

    At each call, value = OUT + walk (MOVE + BEND walk) + the jumps so far, and MARGIN moves as in `_called`. This is
    written in LLVM IR because, without AVX-512's masks, the auto-vectoriser leaves the loop scalar.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        index = ir.IntType(64)
        strip = ir.VectorType(ir.FloatType(), _STRIP)
        zero = ir.Constant(strip, None)
        receive, pay, mta_receive, mta_pay = (simd.splat(builder, term, _STRIP) for term in args[2:])
        lowest = builder.fneg(pay)
        least_down = builder.fneg(mta_pay)
        margin = cgutils.alloca_once(builder, strip)
        unsecured = cgutils.alloca_once(builder, strip)

        def where(comparison: str, left: Any, right: Any, chosen: Any, other: Any) -> Any:
            return builder.select(builder.fcmp_ordered(comparison, left, right), chosen, other)

        def multiply_add(first: Any, second: Any, third: Any) -> Any:
            return builder.fadd(builder.fmul(first, second, flags=["contract"]), third, flags=["contract"])

        with cgutils.for_range_slice(builder, index(0), index(TILE), index(_STRIP)) as (lane, _):

            def place(row: Any) -> Any:
                position = builder.add(builder.mul(index(row) if isinstance(row, int) else row, index(TILE)), lane)
                return builder.bitcast(builder.gep(data, [position]), strip.as_pointer())

            def load(row: Any) -> Any:
                return builder.load(place(row), align=4)

            builder.store(load(MARGIN), margin)
            builder.store(load(UNSECURED), unsecured)
            with cgutils.for_range_slice(builder, index(0), args[1], index(1)) as (call, _):
                number = simd.splat(builder, builder.sitofp(builder.add(call, index(1)), ir.FloatType()), _STRIP)
                walk = load(builder.add(call, index(WALK)))
                value = multiply_add(walk, multiply_add(load(BEND), walk, load(MOVE)), load(OUT))
                value = builder.fadd(value, where(">=", number, load(FIRST_CALL), load(FIRST_JUMP), zero))
                value = builder.fadd(value, where(">=", number, load(SECOND_CALL), load(SECOND_JUMP), zero))
                capped = where("<", receive, value, receive, value)
                target = builder.fsub(value, where(">", lowest, capped, lowest, capped))
                held = builder.load(margin)
                move = builder.fsub(target, held)
                is_up = builder.fcmp_ordered(">=", move, mta_receive)
                is_down = builder.fcmp_ordered("<=", move, least_down)
                held = builder.select(builder.or_(is_up, is_down), target, held)
                builder.store(held, margin)
                gap = builder.fsub(value, held)
                builder.store(where("==", number, load(SAMPLED_CALL), gap, builder.load(unsecured)), unsecured)
            builder.store(builder.load(margin), place(MARGIN), align=4)
            builder.store(builder.load(unsecured), place(UNSECURED), align=4)
        return context.get_dummy_value()

    return types.void(rows, types.int64, *[types.float32] * 4), generate


@kernel
def _call_daily(rows: Any, before: Any, after: Any, terms: Any, calls: Any, timing: Any) -> None:
    """Take MARGIN through the step's calls. Leave UNSECURED and SPIKE as they are at the call nearest the sample."""
    rows = rows.reshape(SCRATCH_ROWS, TILE)  # with a fixed shape the compiler sees that the rows are apart
    receive = terms[0]
    pay = terms[1]
    mta_receive = terms[2]
    mta_pay = terms[3]
    jump = timing[0]
    turn = timing[1]
    at_turn = timing[2]
    convexity = timing[3]
    jump_call = np.rint(_variance_by(jump, turn, at_turn) * f32(calls))
    for k in range(TILE):
        sampled = np.rint(_variance_by(rows[SHARE, k], turn, at_turn) * f32(calls))
        start = rows[START, k]
        end = rows[END, k]
        rows[BEND, k] = _bend(start, end, convexity)
        rows[MOVE, k] = end - start - rows[BEND, k]
        rows[SAMPLED_CALL, k] = sampled
        rows[FIRST_CALL, k] = jump_call if jump_call < sampled else sampled
        rows[SECOND_CALL, k] = jump_call if jump_call > sampled else sampled + f32(1)
    for k in range(TILE):
        rows[OUT, k] = before[k]
    for k in range(TILE):
        rows[SECOND_JUMP, k] = after[k]
    for k in range(TILE):
        rows[FIRST_JUMP, k] = rows[START, k] - rows[OUT, k]
        rows[SECOND_JUMP, k] -= rows[END, k]
        rows[UNSECURED, k] = rows[OUT, k] - rows[MARGIN, k]
    _make_calls(rows, calls, receive, pay, mta_receive, mta_pay)
    for k in range(TILE):
        start = rows[SPIKE_START, k]
        end = rows[SPIKE_END, k]
        rows[SPIKE, k] = start
        if start != end and rows[SAMPLED_CALL, k] > 0:
            walked = rows[WALK - 1 + np.int64(rows[SAMPLED_CALL, k]), k]
            rows[SPIKE, k] += walked * (end - start - _bend(start, end, convexity) * (f32(1) - walked))


@kernel
def _sample_margined(
    rows: Any, tables: Any, arrays: Any, date: Any, step: Any, column: Any, local: Any, path: Any
) -> None:
    """Write a margined set's collateral at the step's end, and its collateral and exposure at the sampled time.

    `sample_steps` must have filled START, END and VALUE for this netting set.
    """
    rows = rows.reshape(SCRATCH_ROWS, TILE)
    place = np.int64(tables.places[column]) - 1
    terms = tables.terms[place]
    life = tables.lives[date, column]
    receive = terms[0]
    pay = terms[1]
    mta_receive = terms[2]
    mta_pay = terms[3]
    independent = terms[4]
    before = arrays.value[step, column, path:]
    after = arrays.value[step + 1, column, path:]
    held = arrays.collateral[step, place, path:]
    out = rows[OUT]
    for k in range(TILE):
        rows[MARGIN, k] = held[k] - independent
    early = arrays.closeout_spike_start[step, place, local:]
    late = arrays.closeout_spike_end[step + 1, place, local:]
    for k in range(TILE):
        rows[SPIKE_START, k] = early[k]
    for k in range(TILE):
        rows[SPIKE_END, k] = late[k]
    if life > 0 and (mta_receive > 0 or mta_pay > 0):
        calls = np.int64(tables.calls[date])
        _call_daily(rows, before, after, terms, calls, tables.timings[date, place])
        for k in range(TILE):
            rows[UNSECURED, k] *= rows[CARRY, k]
            rows[SPIKE, k] *= rows[CARRY, k]
    else:
        for k in range(TILE):
            rows[UNSECURED, k] = _clip(rows[VALUE, k], -pay * rows[CARRY, k], receive * rows[CARRY, k])
            start = rows[GROWTH, k] * rows[SPIKE_START, k]
            rows[SPIKE, k] = start + rows[ROOT, k] * (rows[SPIKE_END, k] - start)
    active = tables.active[date + 1, place]
    for k in range(TILE):
        out[k] = (_called(after[k], rows[MARGIN, k], receive, pay, mta_receive, mta_pay) + independent) * active
    simd.stream_row(arrays.collateral[step + 1, place, path:], out)

    for k in range(TILE):
        unsecured = rows[UNSECURED, k] - independent * rows[CARRY, k]
        rows[UNSECURED, k] = unsecured if rows[SHARE, k] < life else f32(0)
    for k in range(TILE):
        out[k] = rows[VALUE, k] - rows[UNSECURED, k]
    simd.stream_row(arrays.sampled_collateral[step + 1, place, path:], out)

    first = arrays.closeout[step, place, path:]
    paid = arrays.closeout_paid[step, place, local:]
    last = arrays.closeout[step + 1, place, path:]
    owed = arrays.closeout_owed[step + 1, place, local:]
    switch = tables.switches[date, place] if date else f32(-1)  # today has no branch
    for k in range(TILE):
        rows[MOVE, k] = first[k] - paid[k]
    for k in range(TILE):
        out[k] = last[k] + owed[k]
    for k in range(TILE):
        from_start = (rows[MOVE, k] - rows[START, k] + rows[SPIKE_START, k]) * rows[GROWTH, k]
        from_end = rows[OUT, k] - rows[END, k] + rows[SPIKE_END, k]
        exposure = rows[UNSECURED, k] - rows[SPIKE, k] + (from_end if rows[SHARE, k] > switch else from_start)
        rows[OUT, k] = exposure if rows[SHARE, k] < life else f32(0)
    simd.stream_row(arrays.sampled_exposure[step + 1, place, path:], out)


@kernel
def sample_steps(
    arrays: Any,
    state: Any,
    tables: Any,
    rows: Any,
    words: Any,
    discount_row: Any,
    clock_row: Any,
    first: Any,
    first_path: Any,
) -> None:
    """Fill the outputs of `SamplingArrays` for every step, set and path. `rows` and `words` are scratch space."""
    for tile in range(len(state)):
        local = tile * TILE
        path = first_path + local
        for step in range(len(arrays.value) - 1):
            date = first + step
            clock = state[tile, date + 1, clock_row]
            earlier = state[tile, date, discount_row]
            later = state[tile, date + 1, discount_row]
            for k in range(TILE):
                rows[SHARE, k] = simd.normal_cdf(clock[k])
            for k in range(TILE):
                rows[GROWTH, k] = simd.exp(earlier[k] - later[k])
            for k in range(TILE):
                rows[ROOT, k] = np.sqrt(rows[SHARE, k])
                rows[CARRY, k] = rows[GROWTH, k] + (f32(1) - rows[GROWTH, k]) * rows[SHARE, k]
            simd.stream_row(arrays.sampled_share[step + 1, 0, path:], rows[SHARE])
            if tables.calls[date]:
                _fill_walk(rows, words, clock, date, np.int64(tables.calls[date]))
            for column in range(arrays.value.shape[1]):
                before = arrays.value[step, column, path:]
                paid = arrays.value_paid[step, column, local:]
                after = arrays.value[step + 1, column, path:]
                owed = arrays.value_owed[step + 1, column, local:]
                life = tables.lives[date, column]
                for k in range(TILE):
                    rows[START, k] = before[k] - paid[k]
                for k in range(TILE):
                    rows[END, k] = after[k] + owed[k]
                for k in range(TILE):
                    start = rows[GROWTH, k] * rows[START, k]
                    value = start + rows[ROOT, k] * (rows[END, k] - start)
                    rows[VALUE, k] = value if rows[SHARE, k] < life else f32(0)
                simd.stream_row(arrays.sampled_value[step + 1, column, path:], rows[VALUE])
                if tables.places[column]:
                    _sample_margined(rows, tables, arrays, date, step, column, local, path)
