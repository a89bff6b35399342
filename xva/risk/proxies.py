"""Cheap stand-ins for CVA in a scenario, and the random model constants that are added to all of them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch

from ..adjustments.features import counterparty_features
from ..adjustments.snapshot import Snapshot
from ..arrays import Floats, to_host
from ..exposure.simulator import Simulator
from ..kernels.tables import TILE
from ..learning.features import Features
from ..learning.model import Model
from ..learning.settings import Training
from ..learning.tensors import as_tensor
from ..simulation.counters import Purpose, factor_ids, stream
from ..simulation.hazards import Hazards
from ..simulation.layout import Layout
from .scenarios import Horizon, Sample, Scenarios
from .sensitivities.parameters import Parameter, Sensitivities

FITTED = ("least_squares", "network")
_CONSTANTS = ("mean_reversion", "long_run", "volatility")
_MORE_UPDATES = 16
_MORE_WIDTH = 2  # than one date of a sweep, which starts from the next date's fit


def training_for(proxy: str, training: Training) -> Training:
    hidden = tuple(_MORE_WIDTH * width for width in training.hidden if proxy == "network")
    return replace(training, hidden=hidden, updates=_MORE_UPDATES * training.updates)


def fits_for(proxies: Collection[str]) -> list[str]:
    """In the order of fitting: the network needs least squares."""
    if "network" in proxies:
        return list(FITTED)
    return ["least_squares"] if "least_squares" in proxies else []


def proxy_features(proxy: str, horizon: Horizon, scenarios: Scenarios, models: Mapping[str, Model]) -> Features:
    """Least squares has the moves of the market and of the name's intensity, and their squares.

    The network has the sweep's features and least squares' prediction. Over a short horizon, where labels are noisy
    and CVA is almost linear, the ridge that stops the hidden layer's overfitting would otherwise shrink the loss too.
    """
    now, centre = (_with_shocks(horizon.compiled.hazards, own) for own in (scenarios, horizon.centre))
    market = now.market - centre.market[:, :1]
    own = now.intensity - centre.intensity[:, :1]
    moves = Features(torch.cat([market, market.square()]), torch.stack([own, own.square()], dim=1)[:, None])
    if proxy == "least_squares":
        return moves
    usual = counterparty_features(now)
    return Features(usual.market, torch.cat([usual.by_head, models["least_squares"].predict(moves)], dim=2))


def _with_shocks(hazards: Hazards, scenarios: Scenarios) -> Snapshot:
    """A name's intensity includes its shocks', but they revert at speeds of their own, so they join the market."""
    shocks = hazards.simulated_drivers - len(hazards.loss_given_default)
    now = scenarios.now
    rows = np.flatnonzero((shocks >= 0) & (shocks < len(hazards.shock_members))).tolist()
    return replace(now, market=torch.cat([now.market, as_tensor(scenarios.past.intensity[-1])[rows]]))


@dataclass(frozen=True)
class Taylor:
    """sum_k delta_k dx_k + gamma_k dx_k^2 / 2, over the rate factors, spots and intensities. Run-on only."""

    today: Floats  # [factor]
    deltas: Floats
    gammas: Floats

    @classmethod
    def of(cls, found: Sensitivities, layout: Layout) -> Self:
        keys = [("rates", own.entry, "factor") for own in found.parameters if own.field == "factor"]
        keys += [("fx", name, "spot") for name in layout.currencies[1:]]
        keys += [("equities", name, "spot") for name in layout.equities]
        keys += [("credit", name, "intensity") for name in layout.intensities]
        # An intensity at 0 has no gamma, and what CVA cannot depend on has no parameter.
        known = {
            (own.section, own.entry, own.field): (own.value, delta.mean(), np.nan_to_num(gamma.mean()))
            for own, delta, gamma in zip(found.parameters, found.deltas, found.gammas, strict=True)
        }
        return cls(*np.array([known.get(key, (0, 0, 0)) for key in keys], dtype=float).T)

    def change(self, horizon: Horizon, scenarios: Scenarios) -> Floats:
        past = scenarios.past
        levels = (horizon.compiled.rate_factors(past), past.fx, past.equity, past.intensity)
        moves = np.concatenate([to_host(rows[0]) for rows in levels]) - self.today[:, None]
        return self.deltas @ moves + self.gammas @ moves**2 / 2


@dataclass(frozen=True)
class Constants:
    """Mean reversions, long runs and volatilities, drawn as x0 (1 + volatility sqrt(t) N), to first order."""

    ids: np.ndarray  # [constant], their random numbers' counters
    sizes: Floats  # x0 volatility
    deltas: Floats  # CVA's

    @staticmethod
    def among(parameters: Sequence[Parameter]) -> list[int]:
        return [k for k, parameter in enumerate(parameters) if parameter.field.startswith(_CONSTANTS)]

    @classmethod
    def of(cls, found: Sensitivities, volatility: float) -> Self:
        rows = cls.among(found.parameters)
        ids = factor_ids([f"constant.{found.parameters[k].name}" for k in rows])
        return cls(
            ids, volatility * np.array([found.parameters[k].value for k in rows]), found.deltas[rows].mean(axis=1)
        )

    def moves(self, simulator: Simulator, time: float, block: range, sample: Sample) -> Floats:
        """[constant, path]."""
        counters = (simulator.compiled.seed, stream(Purpose.RISK, sample), 0, simulator.xp.asarray(self.ids))
        normals = to_host(simulator.kernels.normals(*counters, block.start // TILE, len(block) // TILE))
        return (self.sizes * np.sqrt(time))[:, None] * normals.transpose(1, 0, 2).reshape(len(self.ids), len(block))
