"""The CUDA back end against the Numba one: built for the host everywhere, and on a device where there is one."""

import numpy as np
import pytest

from tests.support import books
from xva_cluster._xva.adjustments.path_sums import cva_by_path
from xva_cluster._xva.arrays import to_host
from xva_cluster._xva.exposure.self_check import GPU_TOLERANCE, gpu_gap
from xva_cluster._xva.exposure.simulator import Simulator
from xva_cluster._xva.exposure.states import paths_through
from xva_cluster._xva.kernels.device import kernels_for
from xva_cluster._xva.simulation.counters import Purpose, factor_ids

pytestmark = pytest.mark.usefixtures("cupy")

TOLERANCE = 2e-5  # of the largest entry in each row of an array


def mixed():
    credit = {"A": books.cir_credit(), "B": books.curve_credit(), "C": books.cir_credit(0.05)}
    market = books.three_currencies(credit, {"credit.A rates.EUR": 0.4, "credit.A fx.JPY": -0.3})
    return market, [
        *books.mixed_trades(counterparty="A", netting_set="A1"),
        books.swap(counterparty="A", netting_set="A2"),
        books.fx_forward(counterparty="B"),
        books.xccy_swap(0.4, 2.9, counterparty="C"),
    ]


def one_currency():
    return books.market_of(), [books.swap()]


def cir_near_zero():
    credit = {"CP": books.cir_credit(0.001, 0.1, 0.005, 0.3), "NIL": books.cir_credit(0.0, 0.0, 0.0, 0.2)}
    return books.market_of(credit=credit), [books.swap(0.1), books.swap(counterparty="NIL")]


@pytest.fixture(params=[mixed, one_currency, cir_near_zero])
def compiled(request):
    market, trades = request.param()
    return books.compiled_book_of(market, books.grid(5, 10), trades, seed=2**63 + 5)


def assert_close(device_array, host_array):
    assert not isinstance(device_array, np.ndarray)
    actual = to_host(device_array)
    assert (actual.shape, actual.dtype) == (host_array.shape, host_array.dtype)
    scale = np.abs(host_array).max(axis=(0, -1) if host_array.ndim == 3 else -1, keepdims=True)
    assert (np.abs(actual - host_array) <= TOLERANCE * scale).all()


def assert_paths_close(compiled, device_paths, host_paths):
    assert device_paths.dates == host_paths.dates
    for name, array in host_paths.arrays.items():
        assert_close(device_paths.arrays[name], array)
    assert_close(cva_by_path(compiled, device_paths), cva_by_path(compiled, host_paths))


def test_paths_and_credit_loss(compiled):
    assert_paths_close(compiled, *(Simulator(compiled, gpu).paths(300, 1100) for gpu in (True, False)))


def test_paths_in_several_batches_and_reused_buffers(compiled, monkeypatch):
    monkeypatch.setattr(type(kernels_for(True)), "batch_bytes", 2 * len(compiled.times) * compiled.layout.rows * 1024)
    simulator = Simulator(compiled, gpu=True)
    buffers = {}
    simulator.paths(0, 2048, buffers=buffers)
    assert_paths_close(compiled, simulator.paths(300, 1400, buffers=buffers), Simulator(compiled).paths(300, 1400))


def test_continuations(compiled):
    both = (Simulator(compiled, gpu).continuations(200, 600, 3, 8, Purpose.TWIN, range(5, 7)) for gpu in (True, False))
    for device_paths, host_paths in zip(*both, strict=True):
        assert_paths_close(compiled, device_paths, host_paths)


def test_chosen_states():
    market, trades = one_currency()
    compiled = books.compiled_book_of(market, books.grid(5, 20), trades)
    none = np.empty((0, 2))
    both = (
        paths_through(Simulator(compiled, gpu), market, 3, np.array([[0.0, 0.06]]), none, none) for gpu in (True, False)
    )
    assert_close(*(paths.value for paths in both))


def test_exponentials():
    both = map(kernels_for, (True, False))
    assert_close(*(own.exponentials(2**64 - 1, 7, 3, own.xp.asarray(factor_ids(["A", "B"])), 5, 3) for own in both))


def test_self_check_passes(compiled):
    assert gpu_gap(compiled) < TOLERANCE


def test_self_check_notices_wrong_numbers(monkeypatch):
    kernels = type(kernels_for(True))
    advance = kernels.advance
    monkeypatch.setattr(
        kernels,
        "advance",
        lambda own, state, steps, draws, *rest: advance(own, state, steps, draws._replace(seed=0), *rest),
    )
    assert gpu_gap(books.compiled_book_of(books.market_of(), books.grid(1, 2))) > GPU_TOLERANCE
