"""A path's bits depend on the seed, its number and its own names, and on nothing else."""

import itertools

import numpy as np
import pytest

from tests.support import books
from xva_cluster._xva.adjustments.path_sums import cva_by_path
from xva_cluster._xva.exposure.simulator import Simulator
from xva_cluster._xva.simulation.counters import Purpose

TIMES = books.grid(5, 20)
CREDIT = {
    "CURVE": books.curve_credit(),
    "LINKED": books.cir_credit(),
    "ROUGH": books.cir_credit(0.005, 0.1, 0.01, 0.3),
}
CORRELATIONS = {"credit.LINKED rates.EUR": 0.3}
TRADES = [
    *books.mixed_trades(counterparty="LINKED"),
    books.swap(counterparty="CURVE"),
    books.xccy_swap(0.25, 4.25, counterparty="ROUGH"),
]
NEWCOMER_TRADES = [
    books.swap(0.033, 29.0, counterparty="AAA", netting_set="AAA1", float_frequency=1 / 12),
    books.xccy_swap(0.21, 12.0, counterparty="AAA", netting_set="AAA2"),
    *books.mixed_trades(counterparty="AAA", netting_set="AAA2"),
]


@pytest.fixture(scope="module")
def compiled():
    return books.compiled_book_of(books.three_currencies(CREDIT, CORRELATIONS), TIMES, TRADES)


def by_name(compiled):
    paths = Simulator(compiled).paths(0, 700)
    results = {"short_rate": paths.short_rate, "fx": paths.fx, "discount": paths.discount}
    for row, name in enumerate(compiled.layout.intensities):
        results |= {f"intensity {name}": paths.intensity[:, row], f"hazard {name}": paths.hazard[:, row]}
    for row, name in enumerate(compiled.parties.netting_sets):
        results |= {f"value {name}": paths.value[:, row], f"loss {name}": cva_by_path(compiled, paths)[row]}
    return results


def assert_unchanged(before, after):
    later = by_name(after)
    for name, array in by_name(before).items():
        assert np.isfinite(array).all()
        np.testing.assert_array_equal(later[name], array, err_msg=name)


def copied(continuations):
    return [paths.map(np.copy) for paths in continuations]


@pytest.mark.parametrize("cuts", [(0, 1, 255, 256, 257, 1000, 3000), (0, 2049, 2999, 3000)])
def test_any_split_of_the_paths_gives_the_same_bits(compiled, cuts):
    whole = Simulator(compiled).paths(0, 3000)
    simulator = Simulator(compiled)
    buffers = {}
    for start, stop in reversed(list(itertools.pairwise(cuts))):
        part = simulator.paths(start, stop, buffers=buffers)
        for name, array in part.arrays.items():
            np.testing.assert_array_equal(array, whole.arrays[name][..., start:stop], err_msg=name)
        np.testing.assert_array_equal(cva_by_path(compiled, part), cva_by_path(compiled, whole)[:, start:stop])


def test_the_batch_size_changes_no_bit(compiled, monkeypatch):
    simulator = Simulator(compiled)
    monkeypatch.setattr(type(simulator.kernels), "batch_bytes", 1)
    np.testing.assert_array_equal(Simulator(compiled).paths(100, 1500).value, simulator.paths(100, 1500).value)


@pytest.mark.parametrize("kept", [["CURVE"], ["ROUGH"], list(CREDIT)], ids="+".join)
@pytest.mark.parametrize(
    ("newcomer", "correlations"),
    [
        (books.curve_credit(0.05), {}),
        (books.cir_credit(0.04), {}),
        (books.cir_credit(0.04), {"credit.AAA rates.EUR": -0.4, "credit.AAA credit.LINKED": 0.2}),
    ],
    ids=["curve", "cir", "correlated_cir"],
)
def test_a_counterparty_added_to_the_market_and_the_book_moves_no_other(kept, newcomer, correlations):
    trades = [trade for trade in TRADES if trade["counterparty"] in kept]
    before = books.compiled_book_of(books.three_currencies(CREDIT, CORRELATIONS), TIMES, trades)
    larger = books.three_currencies(CREDIT | {"AAA": newcomer}, CORRELATIONS | correlations)
    assert_unchanged(before, books.compiled_book_of(larger, TIMES, NEWCOMER_TRADES + trades))


def test_trading_with_a_correlated_name_listed_first_moves_no_other():
    market = books.three_currencies({"AAA": books.cir_credit()} | CREDIT, CORRELATIONS | {"credit.AAA rates.EUR": -0.4})
    assert_unchanged(
        books.compiled_book_of(market, TIMES, TRADES), books.compiled_book_of(market, TIMES, NEWCOMER_TRADES + TRADES)
    )


def test_listing_a_correlated_name_first_moves_no_uncorrelated_name():
    trades = [trade for trade in TRADES if trade["counterparty"] != "LINKED"]
    market = books.three_currencies({"AAA": books.cir_credit()} | CREDIT, CORRELATIONS | {"credit.AAA rates.EUR": -0.4})
    before = books.compiled_book_of(books.three_currencies(CREDIT, CORRELATIONS), TIMES, trades)
    assert_unchanged(before, books.compiled_book_of(market, TIMES, NEWCOMER_TRADES + trades))


def test_continuations_share_the_past_and_differ_after_it(compiled):
    outer = Simulator(compiled).paths(100, 600, Purpose.VALIDATION)
    inner = [
        *copied(Simulator(compiled).continuations(100, 600, 7, 12, Purpose.TWIN, range(2))),
        *copied(Simulator(compiled).continuations(100, 600, 7, 12, Purpose.NESTED, range(1))),
    ]
    for paths in inner:
        assert paths.dates == slice(7, 13)
        for name, array in paths.at(7).arrays.items():
            np.testing.assert_array_equal(array, outer.at(7).arrays[name], err_msg=name)
    for one, other in itertools.combinations([paths.at(8) for paths in (outer, *inner)], 2):
        for name, array in one.arrays.items():
            assert not array.size or (array != other.arrays[name]).mean() > 0.5, name


def test_a_continuation_depends_on_neither_the_range_nor_earlier_replicas(compiled):
    whole = copied(Simulator(compiled).continuations(0, 900, 7, 20, Purpose.NESTED, range(3)))[2]
    (part,) = Simulator(compiled).continuations(300, 700, 7, 15, Purpose.NESTED, range(2, 3))
    for name, array in part.arrays.items():
        np.testing.assert_array_equal(array, whole.arrays[name][:9, ..., 300:700], err_msg=name)


def test_continuations_keep_the_coupons_already_fixed():
    """The mean of the discounted value over continuations is the value now, if nothing is paid in between."""
    trades = [books.swap(0.1, 2.1, float_frequency=1.0)]
    simulator = Simulator(books.compiled_book_of(books.market_of(), books.grid(1, 4), trades))
    inner = copied(simulator.continuations(0, 8, 1, 4, Purpose.NESTED, range(500)))
    later = np.stack([paths.value[-1, 0] * paths.discount[-1] / paths.discount[0] for paths in inner], axis=-1)
    books.assert_mean(later.astype(float), inner[0].value[0, 0])
