"""The sampling kernel against the equations of `SamplingTables`, on random inputs and in float64."""

import numpy as np
import pytest
from scipy.special import ndtr

from tests.support.small_book import positive
from tests.xva.kernels.test_random_numbers import reference_philox
from xva_cluster._xva.kernels.device import kernels_for
from xva_cluster._xva.kernels.tables import CLOCK_BINS, DUE_TABLES, TILE, SamplingArrays, SamplingTables

STEPS = 2
CALLS = 40
LIVES = (2.0, 0.8)
SWITCH = 0.35
JUMP = 0.6
TURN = 0.3
VARIANCE_AT_TURN = 0.55
CONVEXITY = 0.7
THRESHOLD_RECEIVE = 1.5
THRESHOLD_PAY = 0.7
INDEPENDENT_AMOUNT = 0.3


def sampled_by_the_kernel(gpu, inputs, clock, log_discount, minimums):
    kernels = kernels_for(gpu)
    tables = SamplingTables.of(
        places=np.array([1]),
        terms=np.array([[THRESHOLD_RECEIVE, THRESHOLD_PAY, *minimums, INDEPENDENT_AMOUNT]]),
        active=np.array([[1.0], [1.0], [0.0]]),
        lives=np.array(LIVES)[:, None],
        switches=np.full((STEPS, 1), SWITCH),
        timings=np.tile([JUMP, TURN, VARIANCE_AT_TURN, CONVEXITY], (STEPS, 1, 1)),
        calls=np.full(STEPS, CALLS * any(minimums)),
    )
    arrays = {name: kernels.empty((STEPS + 1, 1, TILE)) for name in SamplingArrays._fields}
    for name, values in inputs.items():
        arrays[name][:, 0] = kernels.xp.asarray(values, dtype=np.float32)
    state = kernels.empty((1, STEPS + 1, 2, TILE))
    state[0] = kernels.xp.asarray(np.stack([log_discount, clock], axis=1), dtype=np.float32)
    kernels.sample(SamplingArrays(**arrays), state, SamplingTables(*map(kernels.xp.asarray, tables)), (0, 1), 0, 0)
    return {name: (array.get() if gpu else array)[:, 0] for name, array in arrays.items()}


def called(value, margin, minimums):
    target = positive(value - THRESHOLD_RECEIVE) - positive(-value - THRESHOLD_PAY)
    return np.where(abs(target - margin) >= np.where(target > margin, *minimums), target, margin)


def tied_walk(clock, step):
    """Return w at each call, from call 0, as [call, path]."""
    bins = np.floor(clock * CLOCK_BINS).astype(int) % 2**32
    words = reference_philox((bins, np.arange(TILE), step, 0), 0).astype(np.int64)
    signs = np.array([2 * (words[call // 32] >> call % 32 & 1) - 1 for call in range(CALLS)])
    walk = np.vstack([np.zeros(TILE), signs.cumsum(axis=0) / np.sqrt(CALLS)])
    return walk + np.linspace(0, 1, CALLS + 1)[:, None] * (1 - walk[-1])


def along(walk, start, end):
    bend = CONVEXITY * (np.sqrt(abs(end)) - np.sqrt(abs(start))) ** 2 * ((start >= 0) & (end >= 0))
    return start + walk * (end - start) - bend * walk * (1 - walk)


def nearest_call(share):
    return np.rint(CALLS * np.interp(share, [0, TURN, 1], [0, VARIANCE_AT_TURN, 1])).astype(int)


@pytest.mark.parametrize("minimums", [(0.0, 0.0), (0.9, 0.4)], ids=["no_minimum_transfer", "daily_calls"])
def test_the_value_collateral_and_exposure_at_the_sampled_time(gpu, minimums):
    rng = np.random.default_rng(1)

    def draw(size):
        return rng.normal(0, size, (STEPS + 1, TILE)).astype(np.float32).astype(float)

    inputs = {name: draw(1) for name in (*DUE_TABLES, "collateral")} | {"value": draw(3), "closeout": draw(3)}
    clock = draw(1)
    log_discount = draw(0.1)
    found = sampled_by_the_kernel(gpu, inputs, clock, log_discount, minimums)

    paths = np.arange(TILE)
    margin = inputs["collateral"][0] - INDEPENDENT_AMOUNT
    for step in range(STEPS):
        now = {name: values[step] for name, values in inputs.items()}
        later = {name: values[step + 1] for name, values in inputs.items()}
        share = ndtr(clock[step + 1])
        growth = np.exp(log_discount[step] - log_discount[step + 1])
        carry = growth + (1 - growth) * share  # from the sampled time to the step's end
        is_running = share < LIVES[step]
        start = now["value"] - now["value_paid"]
        end = later["value"] + later["value_owed"]
        spike_start = now["closeout_spike_start"]
        spike_end = later["closeout_spike_end"]
        value = growth * start + np.sqrt(share) * (end - growth * start)
        if any(minimums):
            # What is paid before the sampled time leaves the value by then, and the rest only afterwards.
            walk = tied_walk(clock[step + 1], step)
            sampled_call = nearest_call(share)
            unsecured = [now["value"] - margin]
            for call in range(1, CALLS + 1):
                not_yet_paid = now["value_paid"] * (call < np.minimum(nearest_call(JUMP), sampled_call))
                paid_since = later["value_owed"] * ((call >= nearest_call(JUMP)) & (call > sampled_call))
                daily_value = along(walk[call], start, end) + not_yet_paid - paid_since
                margin = called(daily_value, margin, minimums)
                unsecured.append(daily_value - margin)
            unsecured = carry * np.array(unsecured)[sampled_call, paths]
            spike = carry * along(walk[sampled_call, paths], spike_start, spike_end)
        else:
            unsecured = value - carry * called(value / carry, margin, minimums)
            spike = growth * spike_start + np.sqrt(share) * (spike_end - growth * spike_start)
        unsecured -= carry * INDEPENDENT_AMOUNT
        margin = called(later["value"], margin, minimums)
        early_move = growth * (now["closeout"] - now["closeout_paid"] - start + spike_start)
        late_move = later["closeout"] + later["closeout_owed"] - end + spike_end
        move = np.where((share > SWITCH) | (step == 0), late_move, early_move)
        expected = {
            "sampled_share": share,
            "sampled_value": value * is_running,
            "sampled_collateral": (value - unsecured) * is_running,
            "sampled_exposure": (unsecured + move - spike) * is_running,
            "collateral": (margin + INDEPENDENT_AMOUNT) * (step == 0),
        }
        for name, values in expected.items():
            np.testing.assert_allclose(found[name][step + 1], values, rtol=0, atol=1e-4, err_msg=f"{name}, {step}")
