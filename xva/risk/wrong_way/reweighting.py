"""Adjustments under the wrong-way measures, by reweighting the run's own paths.

Revaluing at shifted states would cost a valuation for each name and pair of dates. Girsanov's density costs a small
matrix product a name, and holds for any value that depends on the path: fixings, collateral, exercise.

The change of measure is Mekkaoui 2024, eq. (4.11). The reweighting is ours; see docs/methods/adjustments.md.
"""

from collections.abc import Sequence
from functools import reduce
from operator import add

import numpy as np

from ...adjustments.path_sums import CreditEvent, ExposureSum
from ...arrays import DeviceArray, Floats, to_host
from ...exposure.compiled_book import CompiledBook
from ...exposure.paths import Paths
from ...kernels.device import kernels_for
from ...kernels.tables import TILE
from ...simulation.counters import Purpose, factor_ids, stream
from .measures import WrongWayMeasures

_CACHE_BYTES = 128 * 2**20  # of drifts, from one block of paths to the next

_Weights = tuple[DeviceArray, list[tuple[Floats, DeviceArray]]]


class Reweighting:
    """The reweighting of paths for the netting sets of `compiled`. Each of `scales` multiplies every correlation."""

    def __init__(
        self,
        measures: WrongWayMeasures,
        compiled: CompiledBook,
        scales: Sequence[float],
        gpu: bool = False,
    ) -> None:
        self._measures = measures
        self._compiled = compiled
        self._scales = scales
        self._kernels = kernels_for(gpu)
        self._xp = self._kernels.xp
        self._cache: dict[CreditEvent, _Weights] = {}

    def samples(self, path_sums: Sequence[ExposureSum], paths: Paths, block: range) -> Floats:
        """Return each path's adjustments on a block of training paths, [counterparty, metric, 1 + scale, path].

        The third axis has the independent case and then each scale.
        """
        xp = self._xp
        parties = self._compiled.parties
        moves = self._moves(block)
        paths = paths.map(self._xp.asarray)
        paths = paths.sampled
        first_sets = np.searchsorted(parties.counterparty_of_set, np.arange(len(parties.counterparties) + 1))
        samples = xp.empty((len(parties.counterparties), len(path_sums), 1 + len(self._scales), len(block)), np.float32)
        for column, path_sum in enumerate(path_sums):
            exposure = self._exposure(path_sum, paths)
            rates = self._rates(path_sum)
            discount = paths.discount[1:] * path_sum.sign
            for row, name in enumerate(parties.counterparties):
                amounts = exposure[:, first_sets[row] : first_sets[row + 1]] * discount[:, None]
                xp.maximum(amounts, 0, out=amounts)
                amount = amounts[:, 0] if amounts.shape[1] == 1 else amounts.sum(axis=1)
                chances, drifts = self._weights(self._measures.event(path_sum, name))
                self._fill(samples[row, column], chances * rates[row], drifts, amount, moves)
        return to_host(samples).astype(np.float64)

    def _fill(
        self, out: DeviceArray, weights: DeviceArray, drifts: Sequence[tuple], amount: DeviceArray, moves: DeviceArray
    ) -> None:
        """Write into `out` [1 + scale, path] the sum over steps of `amount`, times each weight and density."""
        out[:] = weights[0] @ amount
        if not drifts:
            return
        exponent = reduce(add, (drift @ _correlated_moves(rho, moves) for rho, drift in drifts))
        for level, scale in enumerate(self._scales, 1):
            density = exponent * scale
            self._xp.exp(density, out=density)
            density *= amount
            out[level] = weights[level] @ density

    def _weights(self, event: CreditEvent) -> _Weights:
        """Return the event's probabilities [1 + scale, step] and its drifts.

        Each probability includes exp(-variance / 2), the constant of its lognormal density.
        """
        if event in self._cache:
            return self._cache[event]
        measure = self._measures.of(event)
        chances = measure.chances * np.exp(-np.outer(np.square([0, *self._scales]), measure.variances) / 2)
        drifts = [(rho, self._float32(drift)) for rho, drift in measure.drifts]
        weights = (self._float32(chances), drifts)
        if (len(self._cache) + 1) * sum(drift.nbytes for _, drift in drifts) <= _CACHE_BYTES:
            self._cache[event] = weights
        return weights

    def _moves(self, block: range) -> DeviceArray:
        """Return the market's moves, [used factor, step, path], from the same normals that drew the paths."""
        compiled = self._compiled
        names, loadings = self._measures.loadings
        first_tile = block.start // TILE
        ids = self._xp.asarray(factor_ids(names))
        tiles = -(-block.stop // TILE) - first_tile
        moves = self._xp.zeros((loadings.shape[1], len(loadings), len(block)), np.float32)
        if not names:
            return moves
        for step, step_loadings in enumerate(self._float32(loadings)):
            normals = self._kernels.normals(compiled.seed, stream(Purpose.TRAINING), step, ids, first_tile, tiles)
            if compiled.antithetic:
                normals[..., 1::2] = -normals[..., ::2]
            by_path = normals.transpose(1, 0, 2).reshape(len(names), -1)[:, block.start % TILE :]
            moves[:, step] = step_loadings @ by_path[:, : len(block)]
        return moves

    def _exposure(self, path_sum: ExposureSum, paths: Paths) -> DeviceArray:
        """Return the exposure of each step, [step, set, path]."""
        compiled = path_sum.exposed_book(self._compiled)
        if not len(compiled.collateral.sets):
            return paths.value[1:]
        return self._xp.stack([compiled.exposure(paths, date) for date in range(1, len(compiled.times))])

    def _rates(self, path_sum: ExposureSum) -> DeviceArray:
        """Return the loss given default or the spread's accrual, [counterparty, step], as in the run's own sums."""
        compiled = self._compiled
        shape = len(compiled.parties.counterparties), len(compiled.times) - 1
        return self._float32(np.broadcast_to(path_sum.rates(compiled), shape))

    def _float32(self, values: Floats) -> DeviceArray:
        return self._xp.asarray(values, dtype=np.float32)


def _correlated_moves(correlations: Floats, moves: DeviceArray) -> DeviceArray:
    """Return correlations . moves, [step, path]. Most of a name's correlations are 0, and are skipped."""
    return reduce(add, (rho * moves[k] for k, rho in enumerate(correlations.tolist()) if rho))
