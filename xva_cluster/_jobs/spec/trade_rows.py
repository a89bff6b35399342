"""Rows of trade files on their way to workers, which turn them into contracts a batch at a time."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from xva_cluster._jobs.errors import InputError
from xva_cluster._jobs.inputs.table import Table
from xva_cluster._jobs.spec.deals import read_contracts
from xva_cluster._xva.arrays import Floats, Integers, Mask
from xva_cluster._xva.errors import TradeError
from xva_cluster._xva.market.market import Market
from xva_cluster._xva.trades.clock import Clock
from xva_cluster._xva.trades.contracts import Baskets, Contracts
from xva_cluster._xva.trades.fixings import Fixings
from xva_cluster._xva.trades.reference import Pricing, Reference
from xva_cluster._xva.valuation.pricing import present_values

BATCH_TRADES = 40_000
_LARGEST_VALUE = 1e30  # paths are valued in float32, which ends at 3e38
_TERMS_A_DATE = 4  # of a Bermudan option, on average over its life

Spread = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]  # like `map`, perhaps on workers


def in_process(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    return list(map(function, items))


@dataclass(frozen=True)
class FileRows:
    table: Table
    kept: Mask  # the rows that are trades of the book


@dataclass(frozen=True)
class TradeRows:
    """A book's trades as they were written, in one file or several."""

    files: tuple[FileRows, ...]
    clock: Clock
    fixings: Mapping[str, Fixings]
    pricing: Pricing

    def reference(self, market: Market) -> Reference:
        return Reference(market, self.clock, self.fixings, self.pricing)

    def __len__(self) -> int:
        return sum(int(own.kept.sum()) for own in self.files)

    def take(self, trades: Integers) -> "TradeRows":
        files, before = [], 0
        for own in self.files:
            rows = np.flatnonzero(own.kept)
            if len(chosen := rows[trades[(trades >= before) & (trades < before + len(rows))] - before]):
                files.append(FileRows(own.table.take(chosen), np.ones(len(chosen), dtype=bool)))
            before += len(rows)
        return replace(self, files=tuple(files))

    def refusal(self, error: TradeError) -> InputError:
        table = self.take(np.array([error.trade])).files[0].table
        return InputError(f"{table.path.name}, trade {table.text('trade_id')[0]!r}: {error.message}")

    def contracts(self, market: Market, reference: Reference | None = None) -> Contracts:
        """The market matters, as projection curves are folded into the amounts."""
        reference, parts, before = reference or self.reference(market), [], 0
        for own in self.files:
            contracts = read_contracts(own.table, own.kept, reference)
            parts.append(contracts.renumbered(before + np.arange(len(own.kept))) if before else contracts)
            before += int(own.kept.sum())
        return parts[0] if len(parts) == 1 else Contracts.join(parts)


class Survey(NamedTuple):
    """What is kept of the contracts once they have been checked. The first four are by trade."""

    npv: Floats
    last_payments: Floats
    flows: Integers
    option_terms: Integers
    observations: Floats
    assumptions: set[tuple[str, str]]
    fitted: Baskets  # `npv` leaves these out
    bermudans: Integers  # the trades with several exercise dates left
    settled_early: Integers  # those of them that leave nothing once they are exercised
    observed_equities: tuple[str, ...]


def survey(rows: TradeRows, market: Market, include_on_date: bool, spread: Spread) -> Survey:
    """Raises the problems of every batch together."""
    count, market = len(rows), replace(market, credit={})
    if count <= BATCH_TRADES:
        found = [_survey_batch((rows, market, include_on_date))]
    else:
        for own in rows.files:
            own.table.raise_problems()
        batches = np.array_split(np.arange(count), -(-count // BATCH_TRADES))
        found = spread(_survey_batch, [(rows.take(batch), market, include_on_date) for batch in batches])
    if errors := [own for own in found if isinstance(own, InputError)]:
        raise InputError(*dict.fromkeys(problem for error in errors for problem in error.problems))
    *by_trade, observations, assumptions, fitted, bermudans, settled, equities = zip(*found, strict=True)
    npv, last_payments, flows, option_terms = map(np.concatenate, by_trade)
    distinct = np.unique(np.concatenate(observations))
    firsts = np.cumsum([0, *(len(own.npv) for own in found)])
    baskets = Baskets.join([replace(own, trade=own.trade + first) for own, first in zip(fitted, firsts, strict=False)])
    early, gone = (np.sort(np.concatenate(list(map(np.add, own, firsts)))) for own in (bermudans, settled))
    observed = tuple(name for name in market.equity_names if any(name in own for own in equities))
    return Survey(
        npv, last_payments, flows, option_terms, distinct, set().union(*assumptions), baskets, early, gone, observed
    )


def _survey_batch(task: tuple[TradeRows, Market, bool]) -> Any:
    rows, market, include_on_date = task
    reference, count = rows.reference(market), len(rows)
    try:
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):  # what overflows is refused just below
            contracts = rows.contracts(market, reference)
            npv = present_values(market, contracts, count, include_on_date)
        if not (is_sane := np.abs(npv) < _LARGEST_VALUE).all():
            trade = int(is_sane.argmin())
            raise TradeError(f"its value today is {npv[trade]:.3g}; check its terms, and the market's rates", trade)
    except InputError as error:
        return error
    except TradeError as error:
        return rows.refusal(error)
    pairs = [contracts.exchanges.trade, contracts.baskets.trade] * 2
    dates = np.append(contracts.options.trade, contracts.exchanges.trade)
    early = np.repeat(dates[np.isin(dates, contracts.bermudans)], _TERMS_A_DATE)
    terms = np.concatenate([contracts.options.trade[contracts.underlyings.trade], *pairs, early])
    flows, option_terms = (np.bincount(trades, minlength=count) for trades in (contracts.flows.trade, terms))
    return Survey(
        npv,
        contracts.last_payments(count),
        flows,
        option_terms,
        contracts.observations(),
        reference.assumptions(),
        contracts.baskets[contracts.baskets.is_fitted],
        contracts.bermudans,
        np.setdiff1d(contracts.bermudans, contracts.options.trade[~contracts.options.cash]),
        contracts.observed_equities(market.equity_names),
    )
