"""Proxies, which estimate CVA cheaply in a scenario, and the random model constants that are added to them.

The source is Crépey et al. 2024, sections 5 and 6. The features are ours; see docs/methods/risk.md.
"""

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
# A proxy needs a longer and wider fit than one date of a sweep, which starts from the next date's.
_MORE_UPDATES = 16
_MORE_WIDTH = 2


def training_for(proxy: str, training: Training) -> Training:
    """Return the settings for fitting this proxy. Only the network has hidden layers."""
    hidden = tuple(_MORE_WIDTH * width for width in training.hidden if proxy == "network")
    return replace(training, hidden=hidden, updates=_MORE_UPDATES * training.updates)


def fits_for(proxies: Collection[str]) -> list[str]:
    """Return the regressions that these proxies need, in the order of fitting: the network needs least squares."""
    if "network" in proxies:
        return list(FITTED)
    return ["least_squares"] if "least_squares" in proxies else []


def proxy_features(proxy: str, horizon: Horizon, scenarios: Scenarios, models: Mapping[str, Model]) -> Features:
    """Return the features of a fitted proxy in these scenarios.

    Least squares has the moves of the market and of the name's intensity, and their squares.

    The network has the sweep's features and least squares' prediction. Over a short horizon, where labels are noisy
    and CVA is almost linear, the ridge that stops the hidden layer's overfitting would otherwise shrink the loss too.
    """
    now = _with_shocks(horizon.compiled.hazards, scenarios)
    centre = _with_shocks(horizon.compiled.hazards, horizon.centre)
    market = now.market - centre.market[:, :1]
    intensity = now.intensity - centre.intensity[:, :1]
    moves = Features(torch.cat([market, market.square()]), torch.stack([intensity, intensity.square()], dim=1)[:, None])
    if proxy == "least_squares":
        return moves
    sweep_features = counterparty_features(now)
    return Features(
        sweep_features.market, torch.cat([sweep_features.by_head, models["least_squares"].predict(moves)], dim=2)
    )


def _with_shocks(hazards: Hazards, scenarios: Scenarios) -> Snapshot:
    """Return the scenarios' last snapshot, with the common shocks' intensities added to its market features.

    A name's intensity already includes them, but each reverts at its own speed.
    """
    shocks = hazards.simulated_drivers - len(hazards.loss_given_default)
    now = scenarios.now
    rows = np.flatnonzero((shocks >= 0) & (shocks < len(hazards.shock_members))).tolist()
    return replace(now, market=torch.cat([now.market, as_tensor(scenarios.past.intensity[-1])[rows]]))


@dataclass(frozen=True)
class Taylor:
    """The run-on proxy sum_k delta_k dx_k + gamma_k dx_k^2 / 2 (Crépey et al. 2024, section 6).

    The dx_k are the moves of the rate factors, spots and intensities.
    """

    today: Floats  # [factor]
    deltas: Floats
    gammas: Floats

    @classmethod
    def of(cls, sensitivities: Sensitivities, layout: Layout) -> Self:
        keys = [
            ("rates", parameter.entry, "factor")
            for parameter in sensitivities.parameters
            if parameter.field == "factor"
        ]
        keys += [("fx", name, "spot") for name in layout.currencies[1:]]
        keys += [("equities", name, "spot") for name in layout.equities]
        keys += [("credit", name, "intensity") for name in layout.intensities]
        # An intensity at 0 has no gamma, and what CVA cannot depend on has no parameter.
        known = {
            (parameter.section, parameter.entry, parameter.field): (
                parameter.value,
                delta.mean(),
                np.nan_to_num(gamma.mean()),
            )
            for parameter, delta, gamma in zip(
                sensitivities.parameters, sensitivities.deltas, sensitivities.gammas, strict=True
            )
        }
        return cls(*np.array([known.get(key, (0, 0, 0)) for key in keys], dtype=float).T)

    def change(self, horizon: Horizon, scenarios: Scenarios) -> Floats:
        """Return the change in CVA in each scenario, [path]."""
        past = scenarios.past
        levels = (horizon.compiled.rate_factors(past), past.fx, past.equity, past.intensity)
        moves = np.concatenate([to_host(rows[0]) for rows in levels]) - self.today[:, None]
        return self.deltas @ moves + self.gammas @ moves**2 / 2


@dataclass(frozen=True)
class Constants:
    """The models' mean reversions, long runs and volatilities, each drawn as x0 (1 + volatility sqrt(t) N).

    This is the risk mode of Crépey et al. 2024, section 5. Here the draws move CVA only to first order.
    """

    ids: np.ndarray  # [constant]: the counters of their random numbers
    sizes: Floats  # [constant]: x0 times the volatility
    deltas: Floats  # [constant]: the derivatives of CVA

    @staticmethod
    def among(parameters: Sequence[Parameter]) -> list[int]:
        """Return the positions of the parameters that are model constants."""
        return [k for k, parameter in enumerate(parameters) if parameter.field.startswith(_CONSTANTS)]

    @classmethod
    def of(cls, sensitivities: Sensitivities, volatility: float) -> Self:
        rows = cls.among(sensitivities.parameters)
        ids = factor_ids([f"constant.{sensitivities.parameters[k].name}" for k in rows])
        values = np.array([sensitivities.parameters[k].value for k in rows])
        return cls(ids, volatility * values, sensitivities.deltas[rows].mean(axis=1))

    def moves(self, simulator: Simulator, time: float, block: range, sample: Sample) -> Floats:
        """Draw the constants' moves up to `time`, [constant, path]."""
        seed = simulator.compiled.seed
        counter = stream(Purpose.RISK, sample)
        ids = simulator.xp.asarray(self.ids)
        normals = to_host(simulator.kernels.normals(seed, counter, 0, ids, block.start // TILE, len(block) // TILE))
        return (self.sizes * np.sqrt(time))[:, None] * normals.transpose(1, 0, 2).reshape(len(self.ids), len(block))
