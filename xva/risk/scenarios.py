"""Scenarios at a risk horizon t, and unbiased samples of CVA in them.

A scenario is the kernels' state up to a date. Its label is, by counterparty, the credit loss on one path from there,
less that from a fixed reference state on the same random numbers. With f the labels' mean given the scenario,

    loss = sum_c weight_c (level_c + f_c) + realised - today.

Run-on, the scenario is a date 0 with the factors of time t, the reference is today, and the loss is sum_c f_c.
Run-off, weight_c is the discount factor while c lives, level_c is the reference's CVA, `realised` is the discounted
default losses up to t, and `today` is CVA_0. Paths come in whole tiles.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..adjustments.defaults import Defaults
from ..adjustments.path_sums import cva_by_path
from ..adjustments.snapshot import Snapshot
from ..arrays import DeviceArray, Floats, to_host
from ..exposure.paths import Paths
from ..exposure.simulator import Simulator
from ..kernels.tables import TILE
from ..learning.tensors import as_tensor
from ..models.market import Market
from ..models.rates import VasicekCurve
from ..pricing.chebyshev import factor_reaches
from ..simulation.counters import Purpose, stream
from .sensitivities.instruments import Instruments

_PILOT_PATHS = 4 * TILE


class Sample(IntEnum):
    """Independent sets of scenarios. The values are replicas of `Purpose.RISK`."""

    TRAINING = 0
    FRESH = 1
    PILOT = 2  # their mean is the run-off reference


@dataclass(frozen=True)
class Scenarios:
    block: range
    history: DeviceArray  # [tile, date, row, TILE]
    past: Paths  # the same dates
    now: Snapshot  # the last of them
    weights: Tensor  # [counterparty, path]
    realised: Tensor  # [path]
    alive: Sequence[Tensor] = ()  # run-off, [counterparty, path] of booleans at each date

    def weighed(self, by_counterparty: Tensor) -> Tensor:
        return (self.weights * by_counterparty).sum(dim=0, dtype=torch.float64)


def expected_rate_moves(market: Market, time: float) -> Floats:
    """[currency]: what a run-on scenario adds to x(t). Vasicek restarts from r(t); Hull-White keeps its curve."""
    models = [market.rates[currency] for currency in market.currencies]
    return np.array([m.shift(time) - m.shift(0.0) if isinstance(m.curve, VasicekCurve) else 0.0 for m in models])


def run_on_reach(market: Market, horizons: Floats, end: float) -> float:
    """How far a rate factor gets when it diffuses to a horizon, and from there for `end` years."""
    moves = np.abs([expected_rate_moves(market, t) for t in horizons]).max(axis=0)
    time = max(horizons) + end
    return max(
        move + reach
        for name, move in zip(market.currencies, moves.tolist(), strict=True)
        for reach in factor_reaches(market.model, name, time)
    )


class Horizon(ABC):
    """`date` is the scenarios' last, on the grid of `simulator`."""

    def __init__(self, simulator: Simulator, date: int) -> None:
        self.simulator = simulator
        self.compiled = simulator.compiled
        self.date = date
        self._buffer: Paths | None = None

    @abstractmethod
    def scenarios(self, block: range, sample: Sample) -> Scenarios: ...

    @abstractmethod
    def gains(self, instruments: Instruments, scenarios: Scenarios) -> np.ndarray:
        """[instrument, path]."""

    @cached_property
    @abstractmethod
    def reference(self) -> DeviceArray:
        """[1, date, row, 1]."""

    @cached_property
    def centre(self) -> Scenarios:
        """The reference, on every path of one tile."""
        return self._unaged(range(TILE), self.reference.repeat(TILE, axis=3))

    def labels(self, scenarios: Scenarios, replica: int) -> tuple[Tensor, Tensor]:
        """The labels and the reference's credit losses, each [counterparty, path], on one replica of the future."""
        reference = self.simulator.xp.broadcast_to(self.reference, scenarios.history.shape)
        own, common = (self._cva_by_path(state, scenarios.block, replica) for state in (scenarios.history, reference))
        return own - common, common

    def inner(self, scenarios: Scenarios, count: int) -> tuple[Tensor, Tensor]:
        """The mean of `count` weighed labels, and that mean's variance. Replica 0 is the training labels'."""
        total = squares = torch.zeros(())
        for replica in range(1, count + 1):
            sample = scenarios.weighed(self.labels(scenarios, replica)[0])
            total = total + sample
            squares = squares + sample.square()
        return total / count, (squares - total.square() / count).clamp(min=0) / (count * (count - 1))

    def _unaged(self, block: range, history: DeviceArray) -> Scenarios:
        """With neither discounting nor defaults."""
        now = Snapshot.of(self.compiled, past := self._past(history), self.date)
        return Scenarios(block, history, past, now, torch.ones_like(now.value), torch.zeros_like(now.discount))

    def _past(self, history: DeviceArray) -> Paths:
        self.simulator.read(history, 0, out := self.simulator.allocate(len(history) * TILE, 0, self.date), 0)
        return self.simulator.margined(out)

    def _cva_by_path(self, history: DeviceArray, block: range, replica: int) -> Tensor:
        if self._buffer is None or self._buffer.value.shape[-1] != len(block):
            self._buffer = self.simulator.allocate(len(block))
        counter = stream(Purpose.RISK_FUTURE, replica)
        paths = self.simulator.completed(history, block.start // TILE, counter, self._buffer)
        return self._by_counterparty(
            cva_by_path(self.compiled, paths.at(self.date, len(self.compiled.times) - self.date))
        )

    def _by_counterparty(self, losses: DeviceArray) -> Tensor:
        by_set = as_tensor(losses).float()
        owner = torch.tensor(self.compiled.parties.counterparty_of_set, device=by_set.device)
        return by_set.new_zeros(len(self.compiled.parties.counterparties), by_set.shape[1]).index_add_(0, owner, by_set)


class RunOn(Horizon):
    """`diffusion` has the horizon on its grid, at `date`, and needs no tables."""

    def __init__(self, simulator: Simulator, market: Market, diffusion: Simulator, date: int) -> None:
        super().__init__(simulator, 0)
        self._diffusion = diffusion
        self._horizon_date = date
        moves = expected_rate_moves(market, float(diffusion.compiled.times[date]))
        self._rate_moves = simulator.xp.asarray(moves[:, None], dtype=np.float32)

    @cached_property
    def reference(self) -> DeviceArray:
        return self.simulator.history(0, TILE, 0, 0)[..., :1]

    def scenarios(self, block: range, sample: Sample) -> Scenarios:
        layout = self.compiled.layout
        counter = stream(Purpose.RISK, sample)
        then = self._diffusion.history(block.start, block.stop, counter, self._horizon_date)[:, -1]
        history = self.simulator.history(block.start, block.stop, 0, 0)
        prices = slice(layout.log_fx.start, layout.intensity.stop)  # and the intensities, which follow them
        history[:, 0, layout.rates] = then[:, layout.rates] + self._rate_moves
        history[:, 0, layout.second_factors] = then[:, layout.second_factors]
        history[:, 0, prices] = then[:, prices]
        return self._unaged(block, history)

    def gains(self, instruments: Instruments, scenarios: Scenarios) -> np.ndarray:
        past = scenarios.past.map(to_host)
        layout = self.compiled.layout
        intensity = dict(zip(layout.intensities, past.intensity[0], strict=True))
        return instruments.run_on_gains(self.compiled.rate_factors(past)[0], past.fx[0], past.equity[0], intensity)


class RunOff(Horizon):
    """Under `first_to_default`, the bank's survival enters as a probability, as it does in CVA."""

    @cached_property
    def reference(self) -> DeviceArray:
        pilot = self.simulator.history(0, _PILOT_PATHS, stream(Purpose.RISK, Sample.PILOT), self.date)
        return pilot.mean(axis=(0, 3), keepdims=True, dtype=np.float64).astype(np.float32)

    def scenarios(self, block: range, sample: Sample) -> Scenarios:
        history = self.simulator.history(block.start, block.stop, stream(Purpose.RISK, sample), self.date)
        past = self._past(history)
        defaults = Defaults.draw(self.simulator, block.start, block.stop, 1, Purpose.RISK, sample)
        now = Snapshot.of(self.compiled, past, 0)
        alive = [torch.ones_like(now.value, dtype=torch.bool)]
        realised = torch.zeros_like(now.discount)
        for date in range(1, self.date + 1):
            earlier = now
            now = Snapshot.of(self.compiled, past, date)
            alive.append(defaults.alive(now)[:, 0].bool())
            bank = (_bank_survival(earlier) + _bank_survival(now)) / 2
            realised += ((alive[-2] & ~alive[-1]) * now.loss).sum(dim=0) * now.discount * bank
        return Scenarios(block, history, past, now, alive[-1] * now.discount * _bank_survival(now), realised, alive)

    def gains(self, instruments: Instruments, scenarios: Scenarios) -> np.ndarray:
        alive = torch.stack([*scenarios.alive], dim=1).cpu().numpy()
        return instruments.run_off_gains(self.compiled, scenarios.past.map(to_host), alive)

    def expected(self, scenarios: Scenarios) -> tuple[Tensor, Tensor]:
        """By counterparty, the means of `weights` and `realised` given the market, which centre with little noise."""
        now = scenarios.now
        weights = (-now.hazard).exp() * now.discount * _bank_survival(now)
        return weights, self._by_counterparty(cva_by_path(self.compiled, scenarios.past))


def _bank_survival(now: Snapshot) -> Tensor | float:
    return (-now.driver_hazard[-1]).exp() if now.first_to_default else 1.0
