"""Philox, and the normals and exponentials made from it."""

import numpy as np
import pytest
from scipy import stats

from tests.support import books
from xva_cluster._xva.arrays import to_host
from xva_cluster._xva.exposure.simulator import Simulator
from xva_cluster._xva.kernels import cpu, cuda
from xva_cluster._xva.kernels.device import kernels_for
from xva_cluster._xva.simulation.counters import MOST_REPLICAS, Purpose, factor_ids, stream

# The philox4x32-10 lines of Random123's kat_vectors: counter, key, output.
KNOWN_ANSWERS = [
    "00000000 00000000 00000000 00000000 00000000 00000000 6627e8d5 e169c58d bc57ac4c 9b00dbd8",
    "ffffffff ffffffff ffffffff ffffffff ffffffff ffffffff 408f276d 41c83b0e a20bc7c6 6d5451fd",
    "243f6a88 85a308d3 13198a2e 03707344 a4093822 299f31d0 d16cfe09 94fdcceb 5001e420 24126ea1",
]
PHILOX_KERNEL = '\nextern "C" __global__ void one_philox(u32* words, u64 seed) { philox(words, seed); }'
WIDE_SEED = 0xFEDCBA9876543210
PATHS = 2**17


@pytest.fixture(params=KNOWN_ANSWERS, ids=["zeros", "ones", "pi"])
def known_answer(request):
    words = [int(word, 16) for word in request.param.split()]
    return words[:4], words[4] + (words[5] << 32), words[6:]


def reference_philox(counter, seed):
    words = list(np.broadcast_arrays(*map(np.uint64, counter)))
    key = [seed % 2**32, seed >> 32]
    for _ in range(10):
        high_0, low_0 = np.divmod(words[0] * 0xD2511F53, 2**32)
        high_2, low_2 = np.divmod(words[2] * 0xCD9E8D57, 2**32)
        words = [high_2 ^ words[1] ^ key[0], low_2, high_0 ^ words[3] ^ key[1], low_0]
        key = [(key[0] + 0x9E3779B9) % 2**32, (key[1] + 0xBB67AE85) % 2**32]
    return np.array(words)


def reference_words(seed, stream, step, name, first_tile, tiles):
    """[tile, 4, 64]. The addressing is part of the run format, so it is spelt out here."""
    high, low = divmod(int(factor_ids([name])[0]), 2**32)
    groups = np.arange(first_tile * 64, (first_tile + tiles) * 64).reshape(tiles, 64)
    return reference_philox([groups, step + (high << 16), low, stream], seed).swapaxes(0, 1)


def uniforms(words):
    return ((words >> 1) + 0.5) / 2**31


def normals(seed=1, purpose=Purpose.TRAINING, start=0, count=PATHS, gpu=False):
    """[step, currency, path]: rate factors that forget their past within a step, and have unit variance."""
    forgetful = books.hull_white(mean_reversion=10.0, volatility=20**0.5)
    market = books.market_of({"EUR": forgetful, "USD": forgetful}, {"USD": (1.0, 0.1)})
    compiled = books.compiled_book_of(market, books.grid(9, 3), seed=seed)
    state = to_host(Simulator(compiled, gpu).state(start, start + count, purpose, 3))
    return state[:, 1:, compiled.layout.rates].transpose(1, 2, 0, 3).reshape(3, 2, count).astype(float)


def assert_independent(rows):
    """No two rows are correlated, nor are their squares, beyond 4.5 standard errors."""
    for values in (rows, rows**2):
        assert np.abs(np.corrcoef(values) - np.eye(len(rows))).max() < 4.5 / np.sqrt(rows.shape[1])


def test_numba_philox_gives_the_known_answers(known_answer):
    counter, seed, expected = known_answer
    assert list(cpu.philox(*map(np.uint64, [*counter, seed]))) == expected


def test_cuda_philox_gives_the_known_answers(cupy, known_answer):
    counter, seed, expected = known_answer
    words = cupy.asarray(counter, dtype=np.uint32)
    module = cupy.RawModule(code=cuda.SOURCE + PHILOX_KERNEL, options=cuda.OPTIONS)
    module.get_function("one_philox")((1,), (1,), (words, np.uint64(seed)))
    assert words.get().tolist() == expected


def test_reference_philox_gives_the_known_answers(known_answer):
    counter, seed, expected = known_answer
    assert reference_philox(counter, seed).tolist() == expected


def test_exponentials_are_the_logs_of_their_words(gpu):
    kernels = kernels_for(gpu)
    names = ["A", "B"]
    last_stream = stream(Purpose.NESTED, MOST_REPLICAS - 1)
    factors = kernels.xp.asarray(factor_ids(names))
    drawn = to_host(kernels.exponentials(WIDE_SEED, last_stream, 9999, factors, 2**25, 2048))
    expected = [-np.log(uniforms(reference_words(WIDE_SEED, last_stream, 9999, n, 2**25, 2048))).ravel() for n in names]
    # The absolute part is the rounding of the uniform to float32.
    np.testing.assert_allclose(drawn, expected, rtol=3e-7, atol=1e-7)


def test_normals_are_the_box_muller_transform_of_their_words(gpu):
    first_tile = 2**25
    tiles = 128
    drawn = normals(WIDE_SEED, Purpose.VALIDATION, first_tile * 256, tiles * 256, gpu)
    for step in range(3):
        words = reference_words(WIDE_SEED, stream(Purpose.VALIDATION), step, "rates.USD", first_tile, tiles)
        radius = np.sqrt(-2 * np.log(uniforms(words[:, :2])))
        turn = words[:, 2:].astype(np.uint32).view(np.int32)
        angle = np.pi * turn / 2**32
        expected = np.hstack([np.where(turn % 2, -radius, radius) * np.cos(angle), radius * np.sin(angle)]).ravel()
        # Rounding the uniform to float32 moves the square of the radius, so it shows most in a small one.
        tolerance = np.hstack([5e-7 * radius + 1e-7 / radius] * 2).ravel()
        assert (np.abs(drawn[step, 1] - expected) < tolerance).all()


def test_exp_is_good_to_float32(gpu):
    market = books.market_of({"EUR": books.hull_white(), "USD": books.hull_white()}, {"USD": (1e9, 2.0)})
    compiled = books.compiled_book_of(market, books.grid(20, 20))
    simulator = Simulator(compiled, gpu)
    logs = to_host(simulator.state(0, 1024, Purpose.TRAINING, 20))[:, :, compiled.layout.log_fx.start].astype(float)
    assert logs.min() < -40 and logs.max() > 25
    expected = np.exp(logs.swapaxes(0, 1).reshape(21, -1))
    np.testing.assert_allclose(to_host(simulator.paths(0, 1024).fx)[:, 0], expected, rtol=3e-7)


def test_normals_have_the_right_moments_and_tails():
    drawn = normals().ravel()
    books.assert_mean(np.stack([drawn, drawn**2, drawn**2 * drawn, (drawn**2) ** 2]), [0, 1, 0, 3])
    for level in (1, 2, 3, 4):
        books.assert_mean(np.stack([drawn > level, drawn < -level]), stats.norm.sf(level))
    assert stats.kstest(drawn, "norm").pvalue > 1e-3


def test_exponentials_have_the_right_moments_and_tails():
    drawn = kernels_for(False).exponentials(1, 0, 0, factor_ids(["A"]), 0, 4096)[0].astype(float)
    books.assert_mean(np.stack([drawn, drawn**2]), [1, 2])
    books.assert_mean(np.stack([drawn < 1e-4, drawn < 1e-2, drawn > 9]), [1e-4, -np.expm1(-1e-2), np.exp(-9)])
    assert stats.kstest(drawn, "expon").pvalue > 1e-3


def test_normals_are_independent_across_steps_factors_purposes_and_seeds():
    others = [normals(seed, count=2**15) for seed in (0, 2, 1 + 2**32, 1 + 2**63)]
    assert_independent(np.concatenate([*others, *(normals(1, own, count=2**15) for own in Purpose)]).reshape(-1, 2**15))


@pytest.mark.parametrize("lag", [1, 64, 128, 192, 256])
def test_normals_are_independent_across_paths(lag):
    """Paths 64 apart share a Philox call, and paths 128 apart share a radius."""
    drawn = normals(count=2**15).ravel()
    assert_independent(np.stack([drawn[:-lag], drawn[lag:]]))


def test_exponentials_are_independent_across_counters():
    factors = factor_ids(["A", "B"])
    kernels = kernels_for(False)
    counters = [(1, 0, 0), (2, 0, 0), (1 + 2**32, 0, 0), (1, 1, 0), (1, MOST_REPLICAS, 0), (1, 0, 1)]
    drawn = np.concatenate([kernels.exponentials(*counter, factors, 0, 256) for counter in counters])
    assert_independent(np.exp(-np.concatenate([drawn, np.roll(drawn[:1], 64), np.roll(drawn[:1], 1)])))


def test_a_replica_cannot_run_into_the_next_purpose():
    with pytest.raises(ValueError, match="outside"):
        stream(Purpose.TWIN, MOST_REPLICAS)
