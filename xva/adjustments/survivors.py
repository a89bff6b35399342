"""Sums over the counterparties that are alive, which are all that the portfolio's equations need of them.

They are the sums over c of J_c times an amount in Abbas-Turki et al. 2024, eqs. (28) and (30).
"""

from dataclasses import dataclass, fields
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ..learning.tensors import spans
from .defaults import Defaults
from .settings import MOST_NAMED, FundingCapitalSettings
from .snapshot import Snapshot

_TILE_PATHS = 512
_TILE_CELLS = 2**18  # of [counterparty, scenario, path]; a dozen passes over them then stay in cache


class Names(NamedTuple):
    """The counterparties at one date, with their learned CVA and MVA. The tensors are [counterparty, path]."""

    snapshot: Snapshot
    cva: Tensor  # learned, given that the counterparty is alive
    cva_label: Tensor  # the discounted expected losses along the rest of the path
    mva: Tensor | None = None  # these two are the same for MVA, where the job has it
    mva_label: Tensor | None = None

    def of_names(self, names: Tensor) -> "Names":
        """Select these counterparties."""
        mva, mva_label = (None if values is None else values[names] for values in (self.mva, self.mva_label))
        return Names(self.snapshot.of_names(names), self.cva[names], self.cva_label[names], mva, mva_label)


@dataclass(frozen=True)
class SurvivorSums:
    """Sums over the counterparties that are alive at one date, each [scenario, path].

    A prime marks the later date. X is a counterparty's `Snapshot.loss_if_default`, lambda its intensity, and p its
    probability of default in the next step. A sum that the job does not use may be left at 0.
    """

    unsecured_less_mva: Tensor  # the value less collateral, less MVA
    cva: Tensor
    mva: Tensor
    opening_margin: Tensor  # the margin posted on which the next step is charged at its start
    closing_margin: Tensor  # the margin posted on which the last step is charged at its end
    # The accurate rule funds the value less collateral at a step's sampled time. MVA is not taken off these two.
    sampled_unsecured: Tensor  # in the last step
    later_unsecured: Tensor  # in the next step, in money of its end
    loss: Tensor  # what defaults in the last step would have lost
    later_loss: Tensor  # loss'; less the later date's `loss`, it is the next step's default losses
    mean_default_loss: Tensor  # p loss', under the accurate rule: those default losses' mean, given the market
    hedged: Tensor  # p loss' + (1 - p) (CVA' + MVA' + the cost of margin'), where the jump to default is hedged
    # The rest serve the regressions, and do not enter the equations.
    loss_if_default: Tensor  # X
    loss_rate: Tensor  # lambda X, the rate of expected loss
    second_moment: Tensor  # lambda X^2, in float64
    fourth_moment: Tensor  # lambda X^4, in float64
    named_cva: Tensor  # [slot, scenario, path]: single counterparties' CVA
    largest: Tensor  # the maximum of X
    any_alive: Tensor  # 1 or 0

    @classmethod
    def of(
        cls,
        now: Names,
        later: Names | None,
        defaults: Defaults,
        funding_capital: FundingCapitalSettings,
        slots: Tensor | None = None,
    ) -> Self:
        """Sum over the survivors, in tiles of counterparties and paths that fit in the cache.

        `slots` [slot, counterparty] says whose CVA goes where in `named_cva`. The default is that of `named_slots`.
        """
        count = len(now.cva)
        scenarios, paths = defaults.thresholds.shape[1:]
        slots = named_slots(count, now.cva) if slots is None else slots
        zeros = {field.name: now.cva.new_zeros(scenarios, paths) for field in fields(cls)}
        zeros |= {name: zeros[name].double() for name in ("second_moment", "fourth_moment")}
        zeros["named_cva"] = now.cva.new_zeros(len(slots), scenarios, paths)
        sums = cls(**zeros)
        opening_margin = now.snapshot.opening_margin(later.snapshot) if later and now.mva is not None else None
        for columns in spans(paths, max(_TILE_PATHS, _TILE_CELLS // (scenarios * max(count, 1))), now.cva):
            width = scenarios * min(columns.stop - columns.start, _TILE_CELLS)
            for rows in spans(count, _TILE_CELLS // width, now.cva):
                alive = defaults.alive(now.snapshot, rows, columns)
                sums._add_tile(now, later, opening_margin, alive, funding_capital, slots, (rows, columns))
        return sums

    def joined(self, other: Self) -> Self:
        """Return the sums over both sets of names, in float64 so that a large set's rounding hides no small one."""
        totals = {}
        for name in (field.name for field in fields(self)):
            join = torch.maximum if name in ("largest", "any_alive") else torch.add
            totals[name] = join(getattr(self, name).double(), getattr(other, name))
        return type(self)(**totals)

    def _add_tile(
        self,
        names: Names,
        later: Names | None,
        opening_margin: Tensor | None,
        alive: Tensor,
        funding_capital: FundingCapitalSettings,
        slots: Tensor,
        tile: tuple[slice, slice],
    ) -> None:
        """Add one tile of (counterparties, paths) to every sum. `alive` is that tile's survival indicators."""
        now = names.snapshot
        rows, paths = tile
        # Each `add` leaves its terms in this buffer, and some lines below reuse those of the `add` before them.
        terms = torch.empty_like(alive)

        def add(total: Tensor, by_name: Tensor, weights: Tensor = alive) -> None:
            total[:, paths].add_(torch.mul(weights, by_name[:, None], out=terms).sum(dim=0))

        def add_funded(total: Tensor, unsecured: Tensor | None) -> None:
            if unsecured is not None:
                add(total, unsecured[tile] if funding_capital.netting == "portfolio" else unsecured[tile].clamp(min=0))

        add_funded(self.unsecured_less_mva, now.unsecured)
        add_funded(self.sampled_unsecured, now.sampled_unsecured)
        add(self.cva, names.cva[tile])
        if len(slots):
            self.named_cva[..., paths].add_(torch.tensordot(slots[:, rows], terms, dims=1))
        if names.mva is not None and now.posted is not None:
            add(self.unsecured_less_mva, -names.mva[tile])
            add(self.mva, names.mva[tile])
            add(self.closing_margin, now.closing_margin[tile])
        if opening_margin is not None:
            add(self.opening_margin, opening_margin[tile])
        add(self.loss, now.step_loss[tile])
        if later is not None:
            then = later.snapshot
            add(self.later_loss, then.step_loss[tile])
            add_funded(self.later_unsecured, then.sampled_unsecured)
            if funding_capital.jump_to_default and funding_capital.is_accurate:
                add(
                    self.mean_default_loss,
                    (now.hazard[tile] - then.hazard[tile]).expm1_().neg_().mul_(then.step_loss[tile]),
                )
            if not funding_capital.jump_to_default:
                on_survival = later.cva[tile]
                if later.mva is not None and then.posted is not None:
                    on_survival = (
                        on_survival + later.mva[tile] + now.margin_rate(then)[paths] * then.closing_margin[tile]
                    )
                default_probability = -torch.expm1(now.hazard[tile] - then.hazard[tile])
                add(self.hedged, on_survival.lerp(then.step_loss[tile], default_probability))
        add(self.loss_if_default, now.loss_if_default[tile])
        self.largest[:, paths].clamp_(min=terms.amax(dim=0))
        self.any_alive[:, paths].clamp_(min=alive.amax(dim=0))
        add(self.loss_rate, now.intensity[tile], terms)
        # The fourth power of an amount would overflow float32, so the powers are of shares of the largest.
        scale = now.loss_if_default[tile].amax(dim=0).clamp_(min=1e-30)
        share = (now.loss_if_default[tile] / scale)[:, None]
        scale = scale.double()
        self.second_moment[:, paths].add_(terms.mul_(share).sum(dim=0) * scale)
        self.fourth_moment[:, paths].add_(terms.mul_(share.square_()).sum(dim=0) * scale**3)


def named_slots(count: int, like: Tensor) -> Tensor:
    """Return [slot, counterparty] weights that give each name a feature, or no slots if there are many names."""
    return torch.eye(count if count <= MOST_NAMED else 0, count, device=like.device)
