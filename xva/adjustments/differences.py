"""A variant's conditional statistics: the base's, plus a linear regression of the change in the labels.

Two separate fits differ by their own errors, however small the change. Here the error is proportional to the change,
and is 0 where there is none. The method is ours; see "Changes from a base run" in docs/methods/learning.md.
"""

import torch
from torch import Tensor

from ..errors import NumericalError
from ..learning.features import Features, Scaling, Standardiser
from ..learning.group import Group
from ..learning.least_squares import Design
from ..learning.model import Model
from ..learning.quantile_layer import solve_quantile
from ..learning.quantiles import pinball
from ..learning.settings import BATCH_HEADS
from ..learning.tensors import spans
from .explicit_scheme import Learned, Portfolio
from .features import SurvivorBook, counterparty_features
from .settings import FundingCapitalSettings
from .snapshot import Snapshot
from .survivors import Names

_BANDWIDTH = 0.15  # of the kernel around VaR, relative to the shortfall
_HALF_REFIT = 0.35  # a change in the loss of this relative size takes VaR half from a new fit
_LEAST_REFIT = 0.01  # the weight below which that fit is not made


def changed_mean(name: str, model: Model | None, old: Names, now: Snapshot, labels: Tensor, group: Group) -> Tensor:
    """Return the variant's CVA, [counterparty, path], as the base's plus E[the change in the labels | market].

    It serves for MVA too, if that is passed in CVA's place. The first rows of `now` are the heads of the base's `model`
    and the first rows of `old`. The rest are new counterparties, which start from 0.
    """
    shared = len(model.labels.centre) if model else 0
    cva = torch.zeros_like(labels)
    changes = labels.clone()
    cva[:shared] = old.cva[:shared]
    changes[:shared] -= old.cva_label[:shared]
    changed = group.sum(changes.abs().sum(dim=1)).nonzero()[:, 0]
    for batch in spans(len(changed), BATCH_HEADS, labels):
        heads = changed[batch]
        known = heads[heads < shared]
        start = cva[heads, None, None]
        features = counterparty_features(now, heads).by_head
        moves = torch.zeros_like(features)
        guess = torch.zeros_like(start)
        if model:
            moves[: len(known)] = features[: len(known)] - counterparty_features(old.snapshot, known).by_head
            base_inputs = Features(now.market, features[: len(known), :, : model.network.by_head])
            guess[: len(known)] = model.of_heads(known).predict(base_inputs)
        design = _design(Features(now.market, torch.cat([features, moves, start, guess - start], dim=2)), group)
        cva[heads] = _floored_sum(start, _fitted(design, changes[heads, None, None]), group)[:, 0, 0]
    return _finite(cva, name, now.date, group)


class PortfolioDifferences:
    """The `Statistics` of a variant's sweep. Call `start_from` before each of that sweep's steps."""

    def __init__(self, base: FundingCapitalSettings, group: Group) -> None:
        self._level = base.level
        self._group = group
        self._means: dict[str, Tensor] = {}  # at the latest date, for Picard's next sweep
        self._tails: dict[str, tuple[Tensor, Tensor]] = {}

    def start_from(self, base: Portfolio, book: SurvivorBook, guess: Learned) -> None:
        """Take the base's solution at this date, and build the design on which the changes are regressed.

        `guess` is the base's models evaluated on the variant's `book`.
        """
        learned = torch.stack(base.learned, dim=1)
        self._base = base
        self._guessed_change = torch.stack(guess, dim=1) - learned
        rows = [book.rows, book.rows - base.book.rows, learned, self._guessed_change]
        features = torch.cat([row.float() for row in rows], dim=1)
        self._design = _design(Features(book.features.market, features[None]), self._group)

    def mean(self, name: str, date: int, features: Features, labels: Tensor | None) -> Tensor:
        """Return the base's FVA and KVA plus E[the change in their labels | state]."""
        if labels is not None:
            assert self._base.labels is not None and self._base.means is not None
            start = self._base.means[None]
            means = _floored_sum(start, _fitted(self._design, labels - self._base.labels), self._group)
            self._means[name] = _finite(means, name, date, self._group)
        return self._means[name]

    def tail(
        self,
        name: str,
        date: int,
        features: Features,
        labels: Tensor | None,
        level: float,
        control: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Return the variant's VaR and expected shortfall, where L is the loss over the capital horizon and q its VaR.

            ES_new = ES + E[pinball(q_new, L_new) - pinball(q, L) | state]

        The pinball loss is least at the quantile, so an error in q_new counts only to second order. Both losses have
        the same defaults, so the change needs no `control`.
        """
        if labels is not None:
            assert self._base.capital_loss is not None
            loss = self._base.capital_loss[None, :, None]
            var = self._base.learned.var[None, :, None]
            ec = self._base.learned.ec[None, :, None]
            new_loss = labels[None, :, None]
            new_var = var + self._var_change(new_loss - loss, loss, var, ec)
            weight = self._refit_weight(loss, new_loss) if level == self._level else 1.0
            if weight > 0:
                scaling = Scaling.of(new_loss.float(), self._group, 0)
                targets, guess = (scaling.apply(part).float() for part in (new_loss, new_var))
                readout = solve_quantile(self._design, targets, guess, level)
                new_var = new_var.lerp(scaling.undo(self._design.apply(readout)).double(), weight)
            changes = pinball(new_var, new_loss, level) - pinball(var, loss, self._level)
            new_ec = _floored_sum(ec, _fitted(self._design, changes), self._group)
            self._tails[name] = new_var[0, :, 0], _finite(new_ec, name, date, self._group)[0, :, 0]
        return self._tails[name]

    def _var_change(self, change: Tensor, loss: Tensor, var: Tensor, ec: Tensor) -> Tensor:
        """Return the first-order change in VaR, dq = E[dL | L = q]. All tensors are [1, scenario, 1, path].

        It is a regression on the samples near VaR, with just four terms: the base's VaR and EC, and the changes in them
        that its models guess. A richer one would follow the noise of the very samples that exceed VaR, and so
        understate the shortfall in proportion to the change.
        """
        terms = torch.cat([var, ec, self._guessed_change[None, :, 2:]], dim=2)
        weighted = terms * ((loss - var) / (_BANDWIDTH * ec + 1e-30)).square_().clamp_(max=50).neg_().exp_()
        products = (weighted @ torch.cat([terms, change], dim=2).mT).sum(dim=(0, 1))
        sizes = terms.square().mean(dim=(0, 1, 3))
        gram, right, sizes = self._group.sum(torch.cat([products, sizes[:, None]], dim=1)).split([4, 1, 1], dim=1)
        # A ridge worth one sample gives no change where none lies near VaR.
        ridge = 1e-3 * gram.diagonal() + sizes[:, 0] / self._group.size + 1e-60
        return torch.linalg.solve_ex(gram + ridge.diag(), right)[0].T @ terms

    def _refit_weight(self, loss: Tensor, new_loss: Tensor) -> float:
        """Return the weight, from 0 to 1, of a new fit of VaR against the first-order change.

        A large change needs VaR fitted anew. For a small one, that fit's own error would swamp the change.
        """
        moved, size = self._group.sum(torch.stack([(new_loss - loss).square().sum(), loss.square().sum()])).tolist()
        weight = moved and moved / (moved + _HALF_REFIT**2 * size)
        return max(weight - _LEAST_REFIT, 0) / (1 - _LEAST_REFIT)


def _design(features: Features, group: Group) -> Design:
    return Design(Standardiser.of(features, group).apply(features), features.by_head.shape[2], group)


def _fitted(design: Design, changes: Tensor) -> Tensor:
    """Return E[changes | features], both [head, scenario, output, path]. Float32 is enough for a change."""
    return design.apply(design.regress(changes.float())).to(changes.dtype)


def _floored_sum(start: Tensor, change: Tensor, group: Group) -> Tensor:
    """Return (start + change)+ for start >= 0, shrunk to keep its mean. The floor thus acts only on the change."""
    floored = torch.maximum(change, -start)
    total = start + floored
    added, mass = group.sum(torch.stack([part.sum(dim=(1, 3), keepdim=True) for part in (floored - change, total)]))
    return start + (floored - total * (added / mass.clamp(min=1e-30)).clamp(max=1))


def _finite(values: Tensor, name: str, date: int, group: Group) -> Tensor:
    """Return the values, or raise `NumericalError` on every worker if any worker's are not finite."""
    if not group.sum(values.sum()).isfinite():
        raise NumericalError(name, date)
    return values
