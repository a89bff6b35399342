"""Scenarios at a risk horizon t, and unbiased samples of CVA in them.

The source is Crépey et al. 2024: the run-off loss is its eq. (13), and the run-on loss its eq. (19).

A scenario is the kernels' state up to a date. Its label is, by counterparty, the credit loss on one path from there,
less that from a fixed reference state on the same random numbers. With f the labels' mean given the scenario,

    loss = sum_c weight_c (level_c + f_c) + realised - today.

In run-on, the scenario is a date 0 with the factors of time t, the reference is today, and the loss is sum_c f_c.
In run-off, weight_c is the discount factor while c lives, level_c is the reference's CVA, `realised` is the discounted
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
    """A block of scenarios, with the `weights` and `realised` losses of the module's equation."""

    block: range
    history: DeviceArray  # [tile, date, row, TILE]
    past: Paths  # the same dates
    now: Snapshot  # the last of them
    weights: Tensor  # [counterparty, path]
    realised: Tensor  # [path]
    alive: Sequence[Tensor] = ()  # in run-off only: [counterparty, path] of booleans at each date

    def weighed(self, by_counterparty: Tensor) -> Tensor:
        """Return sum_c weight_c x_c, [path], for an x that is [counterparty, path]."""
        return (self.weights * by_counterparty).sum(dim=0, dtype=torch.float64)


def expected_rate_moves(market: Market, time: float) -> Floats:
    """Return what a run-on scenario adds to each rate factor x(t), [currency].

    A Vasicek model restarts from its short rate r(t). A Hull-White model keeps its curve, so nothing is added.
    """
    models = [market.rates[currency] for currency in market.currencies]
    return np.array(
        [model.shift(time) - model.shift(0.0) if isinstance(model.curve, VasicekCurve) else 0.0 for model in models]
    )


def run_on_reach(market: Market, horizons: Floats, end: float) -> float:
    """Return how far a rate factor can get when it diffuses to a horizon, and from there for `end` years."""
    moves = np.abs([expected_rate_moves(market, t) for t in horizons]).max(axis=0)
    time = max(horizons) + end
    return max(
        move + reach
        for name, move in zip(market.currencies, moves.tolist(), strict=True)
        for reach in factor_reaches(market.model, name, time)
    )


class Horizon(ABC):
    """One risk horizon in one mode, which draws scenarios and their labels.

    `date` is the scenarios' last date, on the grid of `simulator`.
    """

    def __init__(self, simulator: Simulator, date: int) -> None:
        self.simulator = simulator
        self.compiled = simulator.compiled
        self.date = date
        self._buffer: Paths | None = None

    @abstractmethod
    def scenarios(self, block: range, sample: Sample) -> Scenarios: ...

    @abstractmethod
    def gains(self, instruments: Instruments, scenarios: Scenarios) -> np.ndarray:
        """Return the gain of one unit of each instrument in these scenarios, [instrument, path]."""

    @cached_property
    @abstractmethod
    def reference(self) -> DeviceArray:
        """Return the fixed state whose credit loss is subtracted in every label, [1, date, row, 1]."""

    @cached_property
    def centre(self) -> Scenarios:
        """Return the reference state as one tile of identical scenarios."""
        return self._unaged(range(TILE), self.reference.repeat(TILE, axis=3))

    def labels(self, scenarios: Scenarios, replica: int) -> tuple[Tensor, Tensor]:
        """Return the labels and the reference's credit losses on one replica of the future.

        Each is [counterparty, path].
        """
        reference = self.simulator.xp.broadcast_to(self.reference, scenarios.history.shape)
        from_scenario = self._cva_by_path(scenarios.history, scenarios.block, replica)
        from_reference = self._cva_by_path(reference, scenarios.block, replica)
        return from_scenario - from_reference, from_reference

    def inner(self, scenarios: Scenarios, count: int) -> tuple[Tensor, Tensor]:
        """Return the mean of `count` weighted labels and the variance of that mean, each [path].

        The replicas start at 1, because the training labels use replica 0.
        """
        total = squares = torch.zeros(())
        for replica in range(1, count + 1):
            sample = scenarios.weighed(self.labels(scenarios, replica)[0])
            total = total + sample
            squares = squares + sample.square()
        return total / count, (squares - total.square() / count).clamp(min=0) / (count * (count - 1))

    def _unaged(self, block: range, history: DeviceArray) -> Scenarios:
        """Return scenarios with this history, and with neither discounting nor defaults."""
        past = self._past(history)
        now = Snapshot.of(self.compiled, past, self.date)
        return Scenarios(block, history, past, now, torch.ones_like(now.value), torch.zeros_like(now.discount))

    def _past(self, history: DeviceArray) -> Paths:
        paths = self.simulator.allocate(len(history) * TILE, 0, self.date)
        self.simulator.read(history, 0, paths, 0)
        return self.simulator.margined(paths)

    def _cva_by_path(self, history: DeviceArray, block: range, replica: int) -> Tensor:
        """Continue each history to the last date, and return its credit loss from the horizon, [counterparty, path]."""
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
    """A horizon at which the market has moved, but no trade has aged and no name has defaulted.

    See Crépey et al. 2024, section 6. The simulator `diffusion` has the horizon on its grid, at `date`, and needs no
    valuation tables.
    """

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
        at_horizon = self._diffusion.history(block.start, block.stop, counter, self._horizon_date)[:, -1]
        history = self.simulator.history(block.start, block.stop, 0, 0)
        prices = slice(layout.log_fx.start, layout.intensity.stop)  # and the intensities, which follow them
        history[:, 0, layout.rates] = at_horizon[:, layout.rates] + self._rate_moves
        history[:, 0, layout.second_factors] = at_horizon[:, layout.second_factors]
        history[:, 0, prices] = at_horizon[:, prices]
        return self._unaged(block, history)

    def gains(self, instruments: Instruments, scenarios: Scenarios) -> np.ndarray:
        past = scenarios.past.map(to_host)
        layout = self.compiled.layout
        intensity = dict(zip(layout.intensities, past.intensity[0], strict=True))
        return instruments.run_on_gains(self.compiled.rate_factors(past)[0], past.fx[0], past.equity[0], intensity)


class RunOff(Horizon):
    """A horizon up to which time really passes, so that trades age and names default.

    See Crépey et al. 2024, section 5. Under `first_to_default`, the bank's survival enters as a probability, as it does
    in CVA.
    """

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
            realised += ((alive[-2] & ~alive[-1]) * now.step_loss).sum(dim=0) * now.discount * bank
        return Scenarios(block, history, past, now, alive[-1] * now.discount * _bank_survival(now), realised, alive)

    def gains(self, instruments: Instruments, scenarios: Scenarios) -> np.ndarray:
        alive = torch.stack([*scenarios.alive], dim=1).cpu().numpy()
        return instruments.run_off_gains(self.compiled, scenarios.past.map(to_host), alive)

    def expected(self, scenarios: Scenarios) -> tuple[Tensor, Tensor]:
        """Return the means of `weights` and `realised` given the market, each [counterparty, path].

        They have no noise from drawing defaults, so they centre the loss more accurately.
        """
        now = scenarios.now
        weights = (-now.hazard).exp() * now.discount * _bank_survival(now)
        return weights, self._by_counterparty(cva_by_path(self.compiled, scenarios.past))


def _bank_survival(now: Snapshot) -> Tensor | float:
    return (-now.driver_hazard[-1]).exp() if now.first_to_default else 1.0
