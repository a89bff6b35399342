"""The dynamic mean-variance hedge of each counterparty's credit loss with a CDS on it.

The source is Mekkaoui 2024, section 7.2, which follows Ceci et al. 2019. The position below is that of its proposition
7.1 and section 7.2.2, extended to several drivers. With a constant intensity it is eq. (7.13).

The notional held over a step is the covariance of the liability with the CDS, over the variance of the CDS:

    [lam J (L - CVA) + sum_d s_d g_d c_d] / [lam J^2 + sum_d (s_d g_d)^2]

lam is the intensity, L the loss to expect from a default in the step, and J the CDS's gain at that default. For each
CIR driver d of the name, s_d is its absolute volatility, g_d the CDS's slope in it, and c_d the CVA's loading on its
Brownian motion.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from ...adjustments.defaults import Defaults
from ...adjustments.snapshot import Snapshot
from ...arrays import Floats
from ...simulation.counters import Purpose
from .contracts import CdsContracts, CdsValuation
from .moments import Moments, sample_sums
from .paths import HedgedPaths

Sums = dict[str, np.ndarray]  # they add across blocks
_FEWEST_NONZERO = 30  # a regressor seen on fewer paths would be fitted to their noise
_RIDGE = 1e-3  # for a long option, exposure and value are one regressor


@dataclass(frozen=True)
class HedgeRule:
    """The parts of the position that the CVA models do not give, fitted on training paths.

    L is not today's exposure: flows are paid before the step ends, and under a CSA the loss comes from the margin
    period. So the difference is regressed on `_regressors`. Today's CVA model has seen one state and has no slopes,
    so today's loadings are the mean of the next date's.
    """

    coefficients: Floats  # [step, name, regressor]
    first_loadings: Floats  # [name, slot]
    first_loss_error: Floats  # [name]: the standard error of today's L

    @classmethod
    def of(cls, sums: Sums) -> Self:
        """Solve the normal equations of `rule_sums`, with standardised regressors and a small ridge."""
        count = sums["products"][0, 0, 0, 0]
        moments = sums["products"] / count
        means = moments[..., 0, 1:]
        covariance = moments[..., 1:, 1:] - means[..., None] * means[..., None, :]
        variances = np.einsum("...ii->...i", covariance)
        varies = (variances > 1e-10 * means**2 + 1e-30)[..., :-1] & (sums["nonzero"] >= _FEWEST_NONZERO)
        scale = varies / np.sqrt(np.where(varies, variances[..., :-1], 1))
        gram = covariance[..., :-1, :-1] * scale[..., None] * scale[..., None, :] + _RIDGE * np.eye(scale.shape[-1])
        slopes = scale * np.linalg.solve(gram, (scale * covariance[..., :-1, -1])[..., None])[..., 0]
        level = means[..., -1] - (slopes * means[..., :-1]).sum(axis=-1)
        error = np.sqrt(variances[0, :, -1].clip(min=0) / (count - 1))
        return cls(np.concatenate([level[..., None], slopes], axis=-1), sums["loadings"] / count, error)


def rule_sums(paths: HedgedPaths) -> Sums:
    """Return this block's share of the normal equations of `HedgeRule`."""
    products = []
    nonzero = []
    now = paths.snapshot(0)
    for date in range(1, len(paths.compiled.times)):
        step_end = paths.snapshot(date)
        regressors = _regressors(now, paths.cva(now))
        label = step_end.step_loss.double() * (step_end.discount / now.discount) - now.loss_if_default
        columns = torch.cat([regressors, label[:, None]], dim=1)
        products.append(columns @ columns.mT)
        nonzero.append((regressors[:, 1:] != 0).sum(dim=2))
        now = step_end
    loadings = paths.loadings(paths.snapshot(1)).sum(dim=2)
    return _on_host(products=torch.stack(products), nonzero=torch.stack(nonzero), loadings=loadings)


def position(quote: CdsValuation, jump_loss: Tensor, volatilities: Tensor, loadings: Tensor) -> Tensor:
    """Return the notional to hold, [name, path], by the module's formula. It is 0 where the CDS has no risk.

    `jump_loss` [name, path] is L - CVA. `volatilities` and `loadings` are s_d and c_d, each [name, slot, path].
    """
    moves = quote.slopes * volatilities
    weight = quote.intensity * quote.jump
    variance = weight * quote.jump + moves.square().sum(dim=1)
    return torch.where(variance > 0, (weight * jump_loss + (moves * loadings).sum(dim=1)) / variance, 0)


def hedge_sums(paths: HedgedPaths, rule: HedgeRule) -> Sums:
    """Run the hedge forward on one block, and return the sums of its cash, positions and errors.

    The error is the discounted loss, less today's CVA and the CDS's discounted gains.
    """
    cds = paths.cds
    tensor = paths.tensor
    block = paths.block
    now = paths.snapshot(0)
    quote = paths.quote(0)
    cash = paths.cva(now)
    errors = torch.stack([-cash, -cash])  # unhedged and hedged, for a name that is still alive
    names = independent = Moments(errors)
    # Given the market, names that share a shock are independent only once its time is drawn too.
    shocks = None
    if paths.compiled.hazards.shock_members:
        shocks = Defaults.draw(paths.simulator, block.start, block.stop, 1, Purpose.VALIDATION)
        shocks.thresholds[: len(cash)] = torch.inf
        independent = Moments(errors)
    positions = []
    for date in range(len(paths.compiled.times) - 1):
        cva = paths.cva(now) if date else cash
        is_open = tensor(date < cds.last_exposed[:, None])
        loss = (now.loss_if_default + (tensor(rule.coefficients[date, :, None]) @ _regressors(now, cva))[:, 0]).clamp_(
            min=0
        )
        loadings = paths.loadings(now) if date else tensor(rule.first_loadings[..., None])
        held = position(quote, loss - cva, paths.volatilities(date), loadings) * is_open
        positions.append(torch.stack([held.sum(dim=1), held.square().sum(dim=1)]))

        step_end = paths.snapshot(date + 1)
        next_quote = paths.quote(date + 1)
        premium = tensor(cds.premiums(date)[:, None])
        discount = step_end.discount.double()
        errors[1] += held * now.discount * quote.value
        in_default = errors + discount * step_end.step_loss
        in_default[1] -= held * discount * (tensor(cds.payout[:, None]) - premium / 2)
        errors[1] -= held * discount * (next_quote.value - premium)
        names.step(_default_probability(now.hazard, step_end.hazard) * is_open, in_default)
        if shocks:
            idiosyncratic = _default_probability(now.driver_hazard[: len(cash)], step_end.driver_hazard[: len(cash)])
            independent.step(torch.where(shocks.alive(step_end)[:, 0] > 0, idiosyncratic, 1) * is_open, in_default)
        now = step_end
        quote = next_quote
    return _on_host(cash=cash.sum(dim=1), positions=torch.stack(positions), **sample_sums(names, independent, errors))


def first_position_error(cds: CdsContracts, rule: HedgeRule, cash_error: Floats) -> Floats:
    """Return the standard error of today's position, [name], from those of L, the CVA and its loadings.

    A loading is a regression's slope on one step's move of W, so its error is the mean label's over sqrt(dt).
    """
    quote = cds.today()
    cir = cds.survival.cir
    volatilities = torch.tensor(cir.diffusion(cir.intensity))[..., None]
    weight = quote.intensity * quote.jump
    diffusion = (quote.slopes * volatilities).square().sum(dim=1)
    variance = (weight * quote.jump + diffusion)[:, 0].numpy()
    of_loss = weight[:, 0].numpy()
    of_loading = diffusion[:, 0].numpy()
    square = of_loss**2 * (rule.first_loss_error**2 + cash_error**2)
    square += of_loading * cash_error**2 / cds.survival.schedule[1]
    return np.sqrt(square) / np.where(variance > 0, variance, np.inf)


def _regressors(now: Snapshot, cva: Tensor) -> Tensor:
    return torch.stack([torch.ones_like(cva), now.loss_if_default.double(), now.value.double(), cva], dim=1)


def _default_probability(hazard: Tensor, next_hazard: Tensor) -> Tensor:
    """Return the probability of default between two cumulative hazards, given survival to the first."""
    return (hazard.double() - next_hazard).expm1_().neg_()


def _on_host(**tensors: Tensor) -> Sums:
    return {name: tensor.cpu().numpy() for name, tensor in tensors.items()}
