"""All that the portfolio's equations need of the counterparties: sums over those that are alive."""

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
    """The counterparties at one date."""

    snapshot: Snapshot
    cva: Tensor  # [counterparty, path], learned, given that the counterparty is alive
    cva_label: Tensor  # the discounted expected losses along the rest of the path
    mva: Tensor | None = None  # likewise, where there is initial margin
    mva_label: Tensor | None = None

    def of_names(self, names: Tensor) -> "Names":
        """These counterparties alone."""
        mva, mva_label = (None if values is None else values[names] for values in (self.mva, self.mva_label))
        return Names(self.snapshot.of_names(names), self.cva[names], self.cva_label[names], mva, mva_label)


@dataclass(frozen=True)
class SurvivorSums:
    """Each is [scenario, path]. X is a name's `exposed`, g its intensity, and a prime marks the later date."""

    need: Tensor  # the value to be funded, less MVA
    cva: Tensor
    mva: Tensor
    opening_margin: Tensor  # the margin posted that the next step is charged on at its start
    closing_margin: Tensor  # and that the last step is charged on at its end
    sampled_need: Tensor  # under the accurate rule, the value to be funded at the last step's sampled time
    later_need: Tensor  # sampled_need' of those alive now
    loss: Tensor
    later_loss: Tensor  # loss' of those alive now; less the later date's `loss`, it is the step's default losses
    likely_loss: Tensor  # under the accurate rule, p loss': the mean of those default losses, given the market
    hedged: Tensor  # p loss' + (1 - p) (CVA' + MVA' + the cost of the margin'), where the jump to default is hedged
    exposed: Tensor
    expected: Tensor  # g X
    second: Tensor  # g X^2, in float64
    fourth: Tensor  # g X^4, in float64
    named_cva: Tensor  # [slot, scenario, path]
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
        """`slots` [slot, counterparty] puts single names' CVA in `named_cva`; by default as `named_slots` does."""
        count, scenarios, paths = len(now.cva), *defaults.thresholds.shape[1:]
        slots = named_slots(count, now.cva) if slots is None else slots
        zeros = {field.name: now.cva.new_zeros(scenarios, paths) for field in fields(cls)}
        zeros |= {name: zeros[name].double() for name in ("second", "fourth")}
        sums = cls(**zeros | {"named_cva": now.cva.new_zeros(len(slots), scenarios, paths)})
        opening_margin = now.snapshot.opening_margin(later.snapshot) if later and now.mva is not None else None
        for columns in spans(paths, max(_TILE_PATHS, _TILE_CELLS // (scenarios * max(count, 1))), now.cva):
            width = scenarios * min(columns.stop - columns.start, _TILE_CELLS)
            for rows in spans(count, _TILE_CELLS // width, now.cva):
                alive = defaults.alive(now.snapshot, rows, columns)
                sums._add_tile(now, later, opening_margin, alive, funding_capital, slots, (rows, columns))
        return sums

    def joined(self, other: Self) -> Self:
        """Of both sets of names; in float64, so that a small set is not lost in the rounding of a large one."""
        parts = {}
        for name in (field.name for field in fields(self)):
            join = torch.maximum if name in ("largest", "any_alive") else torch.add
            parts[name] = join(getattr(self, name).double(), getattr(other, name))
        return type(self)(**parts)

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
        now = names.snapshot
        rows, paths = tile
        live = torch.empty_like(alive)

        def add(total: Tensor, by_name: Tensor, weights: Tensor = alive) -> None:
            total[:, paths].add_(torch.mul(weights, by_name[:, None], out=live).sum(dim=0))

        def add_funded(total: Tensor, unsecured: Tensor | None) -> None:
            if unsecured is not None:
                add(total, unsecured[tile] if funding_capital.netting == "portfolio" else unsecured[tile].clamp(min=0))

        add_funded(self.need, now.unsecured)
        add_funded(self.sampled_need, now.sampled_unsecured)
        add(self.cva, names.cva[tile])
        if len(slots):
            self.named_cva[..., paths].add_(torch.tensordot(slots[:, rows], live, dims=1))
        if names.mva is not None and now.posted is not None:
            add(self.need, -names.mva[tile])
            add(self.mva, names.mva[tile])
            add(self.closing_margin, now.closing_margin[tile])
        if opening_margin is not None:
            add(self.opening_margin, opening_margin[tile])
        add(self.loss, now.loss[tile])
        if later is not None:
            then = later.snapshot
            add(self.later_loss, then.loss[tile])
            add_funded(self.later_need, then.sampled_unsecured)
            if funding_capital.jump_to_default and funding_capital.is_accurate:
                add(self.likely_loss, (now.hazard[tile] - then.hazard[tile]).expm1_().neg_().mul_(then.loss[tile]))
            if not funding_capital.jump_to_default:
                kept = later.cva[tile]
                if later.mva is not None and then.posted is not None:
                    kept = kept + later.mva[tile] + now.margin_rate(then)[paths] * then.closing_margin[tile]
                add(self.hedged, kept.lerp(then.loss[tile], -torch.expm1(now.hazard[tile] - then.hazard[tile])))
        add(self.exposed, now.exposed[tile])
        self.largest[:, paths].clamp_(min=live.amax(dim=0))
        self.any_alive[:, paths].clamp_(min=alive.amax(dim=0))
        add(self.expected, now.intensity[tile], live)
        # The fourth power of an amount would overflow float32.
        scale = now.exposed[tile].amax(dim=0).clamp_(min=1e-30)
        share = (now.exposed[tile] / scale)[:, None]
        scale = scale.double()
        self.second[:, paths].add_(live.mul_(share).sum(dim=0) * scale)
        self.fourth[:, paths].add_(live.mul_(share.square_()).sum(dim=0) * scale**3)


def named_slots(count: int, like: Tensor) -> Tensor:
    """[slot, counterparty]: where there are few names, each has a feature of its own."""
    return torch.eye(count if count <= MOST_NAMED else 0, count, device=like.device)
