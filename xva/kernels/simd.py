"""Building blocks that compile to straight vector code, which libm's functions do not."""

# Numba supplies an intrinsic's first argument, which Pyright would report as missing from every call.
# pyright: reportCallIssue=false

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from .tables import TILE

f32 = np.float32
i32 = np.int32
u32 = np.uint32
u64 = np.uint64
_LOW = u64(0xFFFFFFFF)

# Only fused multiply-adds are allowed, never reordering, so a path's bits do not depend on its neighbours.
# The kernels allocate nothing, and without the reference counts a row view is free.
_OPTIONS: dict[str, Any] = {"fastmath": {"contract", "nsz"}, "error_model": "numpy", "_nrt": False, "nogil": True}
kernel: Callable[[Callable], Any] = numba.njit(cache=True, **_OPTIONS)
inlined: Callable[[Callable], Any] = numba.njit(forceinline=True, **_OPTIONS)


@intrinsic
def bits_of(_context: Any, value: Any) -> Any:
    """Reinterpret a float32 as an int32."""
    return types.int32(types.float32), lambda _c, builder, _s, args: builder.bitcast(args[0], ir.IntType(32))


@intrinsic
def from_bits(_context: Any, value: Any) -> Any:
    """Reinterpret an int32 as a float32."""
    return types.float32(types.int32), lambda _c, builder, _s, args: builder.bitcast(args[0], ir.FloatType())


def splat(builder: Any, value: Any, lanes: int) -> Any:
    """Emit the LLVM IR for a vector with this float in each lane."""
    first = builder.insert_element(ir.Constant(ir.VectorType(ir.FloatType(), lanes), None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), lanes), None))


_STRIP = 64  # floats held in registers at once: eight AVX2 vectors


@intrinsic
def combine_rows(
    _context: Any, out: Any, offset: Any, rows: Any, columns: Any, weights: Any, start: Any, stop: Any
) -> Any:
    """Set out[:] = offset + sum of weights[k] rows[columns[k]] for k in start..stop-1, in that order, over one tile.

    This is written in LLVM IR because the auto-vectoriser would keep the sum in memory, not in registers.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        from numba.core import cgutils

        out, rows, columns, weights = (
            context.make_array(signature.args[k])(context, builder, args[k]).data for k in (0, 2, 3, 4)
        )
        index = ir.IntType(64)
        strip = ir.VectorType(ir.FloatType(), _STRIP)

        def strip_at(data: Any, position: Any) -> Any:
            return builder.bitcast(builder.gep(data, [position]), strip.as_pointer())

        total = cgutils.alloca_once(builder, strip)
        with cgutils.for_range_slice(builder, index(0), index(TILE), index(_STRIP)) as (lane, _):
            builder.store(splat(builder, args[1], _STRIP), total)
            with cgutils.for_range_slice(builder, args[5], args[6], index(1)) as (k, _):
                row = builder.zext(builder.load(builder.gep(columns, [k])), index)
                values = builder.load(strip_at(rows, builder.add(builder.mul(row, index(TILE)), lane)), align=4)
                weight = splat(builder, builder.load(builder.gep(weights, [k])), _STRIP)
                product = builder.fmul(weight, values, flags=["contract"])
                builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
            builder.store(builder.load(total), strip_at(out, lane), align=4)
        return context.get_dummy_value()

    return types.void(out, types.float32, rows, columns, weights, types.int64, types.int64), generate


@intrinsic
def stream_row(_context: Any, out: Any, row: Any) -> Any:
    """Copy one tile to `out`, which must be 64-byte aligned, without first reading it into the cache."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = ir.VectorType(ir.FloatType(), TILE).as_pointer()
        target, source = (
            builder.bitcast(context.make_array(kind)(context, builder, array).data, vector)
            for kind, array in zip(signature.args, args, strict=True)
        )
        store = builder.store(builder.load(source, align=4), target, align=64)
        store.set_metadata("nontemporal", builder.module.add_metadata([ir.IntType(32)(1)]))
        return context.get_dummy_value()

    return types.void(out, row), generate


@inlined
def philox(c0: Any, c1: Any, c2: Any, c3: Any, seed: Any) -> tuple[Any, Any, Any, Any]:
    """Return the four words of Philox4x32-10 (Salmon et al. 2011) for the counter c0..c3 and the key `seed`.

    Words are held in the low half of 64-bit lanes, where the multiplier reads.
    """
    k0 = seed & _LOW
    k1 = seed >> u64(32)
    for _ in range(10):
        first = (c0 & _LOW) * u64(0xD2511F53)
        second = (c2 & _LOW) * u64(0xCD9E8D57)
        c0 = (second >> u64(32)) ^ c1 ^ k0
        c1 = second
        c2 = (first >> u64(32)) ^ c3 ^ k1
        c3 = first
        k0 = k0 + u64(0x9E3779B9)
        k1 = k1 + u64(0xBB67AE85)
    return u32(c0), u32(c1), u32(c2), u32(c3)


@inlined
def small_expm1(r: Any) -> Any:
    """Return exp(r) - 1 by its Taylor series, for |r| up to ln(2) / 2."""
    tail = f32(1 / 24) + r * (f32(1 / 120) + r * (f32(1 / 720) + r * f32(1 / 5040)))
    return r + r * r * (f32(1 / 2) + r * (f32(1 / 6) + r * tail))


@inlined
def _split_exp(u: Any) -> tuple[Any, Any]:
    """Return (s, p) with exp(u) = s (1 + p) and s a power of two."""
    u = f32(-87) if u < f32(-87) else u
    u = f32(88) if u > f32(88) else u
    n = np.rint(u * f32(1 / math.log(2)))
    r = u - n * f32(0.693359375) - n * f32(math.log(2) - 0.693359375)
    # Adding 2^23 leaves the biased exponent in the low bits.
    return from_bits(i32(bits_of(n + f32(2**23 + 127)) << 23)), small_expm1(r)


@inlined
def exp(u: Any) -> Any:
    scale, rest = _split_exp(u)
    return scale * rest + scale


@inlined
def expm1(u: Any) -> Any:
    scale, rest = _split_exp(u)
    return scale * rest + (scale - f32(1))


@inlined
def is_small(exponent: Any) -> Any:
    """Return whether a whole tile can skip the exponential's range reduction, which would then change no bit."""
    largest = i32(0)
    for k in range(TILE):
        size = i32(bits_of(exponent[k]) & 0x7FFFFFFF)
        largest = size if size > largest else largest
    return from_bits(largest) < f32(0.34)


@inlined
def scaled_expm1(out: Any, factor: Any, exponent: Any) -> None:
    """Set out = factor * expm1(exponent) over a tile."""
    if is_small(exponent):
        for k in range(TILE):
            out[k] = factor[k] * small_expm1(exponent[k])
    else:
        for k in range(TILE):
            out[k] = factor[k] * expm1(exponent[k])


@inlined
def normal_cdf(z: Any) -> Any:
    """Return N(z) by Abramowitz and Stegun 26.2.17. It is good to 7.5e-8, and exactly 0 or 1 beyond 8."""
    t = f32(1) / (f32(1) + f32(0.2316419) * abs(z))
    series = f32(1.781477937) + t * (f32(-1.821255978) + t * f32(1.330274429))
    series = t * (f32(0.319381530) + t * (f32(-0.356563782) + t * series))
    # Capping the square keeps clear of subnormal numbers, which are slow.
    tail = f32(1 / math.sqrt(2 * math.pi)) * exp(f32(-0.5) * (z * z if abs(z) < f32(8) else f32(64))) * series
    tail = tail if abs(z) < f32(8) else f32(0)
    return f32(1) - tail if z > f32(0) else tail


@inlined
def log(u: Any) -> Any:
    """Return ln u, for a positive u that is not subnormal.

    With u = 2^n m and m within a factor of sqrt(2) of 1, this uses the series of ln m = 2 atanh((m - 1) / (m + 1)).
    """
    n = i32(i32(bits_of(u) - 0x3F3504F3) >> 23)
    m = from_bits(i32(bits_of(u) - i32(n << 23)))
    s = (m - f32(1)) / (m + f32(1))
    q = s * s
    return f32(n) * f32(math.log(2)) + s * (f32(2) + q * (f32(2 / 3) + q * (f32(2 / 5) + q * f32(0.2958))))


@inlined
def sin_cos(angle: Any) -> tuple[Any, Any]:
    """Return the sine and the cosine by their Taylor series, good to float32 within a quarter turn of 0."""
    q = angle * angle
    sine = f32(1 / 120) + q * (f32(-1 / 5040) + q * (f32(1 / 362880) + q * f32(-1 / 39916800)))
    cosine = f32(-1 / 720) + q * (f32(1 / 40320) + q * (f32(-1 / 3628800) + q * f32(1 / 479001600)))
    return (
        angle + angle * q * (f32(-1 / 6) + q * sine),
        f32(1) + q * (f32(-1 / 2) + q * (f32(1 / 24) + q * cosine)),
    )
