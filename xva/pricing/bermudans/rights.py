"""Bermudan options as rights on a Gaussian state: when each may be exercised, and what that gives."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...arrays import Floats, Integers, Mask, starts_run, sums_by
from ...models.market import Market
from ...trades.contracts import CASH, Contracts, ExchangeOptions
from ...trades.flows import Flows
from ..rate_options import Payoffs
from .claims import Claims, Dynamics

_DATES_AT_ONCE = 2048  # so that the arrays in between stay small


@dataclass(frozen=True)
class Rights:
    """The exercise dates of some Bermudan options, in order of trade and then time. Amounts are the holder's."""

    dynamics: Dynamics
    trade: Integers
    time: Floats
    sign: Floats  # 1 where we are the holder
    cash: Mask
    payoffs: Claims  # each in the state at its date. A swaption also gets those of its later dates
    flows: Flows  # a swaption's payoffs as they are delivered; their `trade` is a date

    @cached_property
    def option(self) -> Integers:
        """The position among the options of each date's option."""
        return np.cumsum(starts_run(self.trade)) - 1

    @cached_property
    def firsts(self) -> Integers:
        """Each option's first date."""
        return np.flatnonzero(starts_run(self.trade))

    @cached_property
    def counts(self) -> Integers:
        """Each option's number of dates."""
        return np.diff(self.firsts, append=len(self.trade))

    @cached_property
    def sizes(self) -> Floats:
        """The sum of the absolute amounts that each option exchanges."""
        return sums_by(self.option[self.payoffs.date], np.abs(self.payoffs.amount), len(self.firsts))

    @cached_property
    def ends(self) -> Floats:
        """The time of each option's last possible payment."""
        ends = self.time[self.firsts + self.counts - 1]
        flows = self.flows
        np.maximum.at(ends, self.option[flows.trade], flows.payment * ~self.cash[flows.trade])
        return ends

    def exercise_values(self, dates: Integers) -> tuple[Claims, Integers]:
        """Return the exercise values as claims on the state at these dates, and each claim's place in `dates`.

        The dates must belong to different options.
        """
        farthest = 0 if self.dynamics.equity else len(self.time)  # a swaption also gets its later dates' payoffs
        return self._seen_from(dates, self.payoffs, 0, farthest)

    def gains(self, dates: Integers, premiums: Claims) -> tuple[Claims, Integers]:
        """Return the exercise values less the values of waiting, in the same form as `exercise_values`.

        The value of waiting is that of the later dates' `premiums`.
        """
        exercise, exercise_places = self.exercise_values(dates)
        waiting, waiting_places = self._seen_from(dates, premiums, 1, len(self.time))
        return Claims.join([exercise, replace(waiting, amount=-waiting.amount)]), np.append(
            exercise_places, waiting_places
        )

    def _seen_from(self, dates: Integers, claims: Claims, nearest: int, farthest: int) -> tuple[Claims, Integers]:
        """Return the values at `dates` of their options' claims, and each claim's place in `dates`.

        Only the claims that lie from `nearest` to `farthest` exercise dates ahead are taken.
        """
        place = np.full(len(self.firsts), -1)
        place[self.option[dates]] = np.arange(len(dates))
        place = place[self.option]
        ahead = np.arange(len(place)) - dates[place]
        is_seen = (place >= 0) & (ahead >= nearest) & (ahead <= farthest)
        moves = self.dynamics.moves(self.time[dates[place[is_seen]]], self.time[is_seen])
        is_taken = is_seen[claims.date]
        claims = claims[is_taken]
        return claims.before(moves[(np.cumsum(is_seen) - 1)[claims.date]]), place[claims.date]


def rights_of(market: Market, contracts: Contracts, trades: Integers) -> Iterator[Rights]:
    """Yield the rights of these Bermudan trades, in batches whose options depend on the same state."""
    options = contracts.options
    exchange_options = contracts.exchange_options
    for row, chosen in _batches(options.trade, options.currency, trades):
        batch = contracts.with_options(chosen)
        dynamics = Dynamics(market, market.currencies[row])
        flows, payoffs = Payoffs.of(dynamics.rates, batch.options, batch.underlyings)
        claims = Claims.certain(payoffs.option, payoffs.amount, -payoffs.loading.T)
        dates = batch.options
        yield Rights(dynamics, dates.trade, dates.expiry, dates.sign, dates.cash, claims, flows)
    for row, chosen in _batches(exchange_options.trade, exchange_options.equity, trades):
        yield _on_shares(market, market.equity_names[row], exchange_options[chosen])


def _on_shares(market: Market, name: str, options: ExchangeOptions) -> Rights:
    """Return the rights of options on one equity, given as an exchange option for each exercise date."""
    dynamics = Dynamics(market, market.equities[name].currency, name)
    count = len(options)
    is_share = np.append(options.receive_equity, options.pay_equity) != CASH
    amounts = np.append(options.receive_amount, -options.pay_amount) * np.where(
        is_share, market.equities[name].spot, 1.0
    )
    payoffs = Claims.certain(np.tile(np.arange(count), 2), amounts, np.outer(is_share, np.eye(dynamics.size)[-1]))
    return Rights(
        dynamics, options.trade, options.expiry, options.sign, np.ones(count, dtype=bool), payoffs, Flows.none()
    )


def _batches(trade: Integers, kind: Integers, wanted: Integers) -> Iterator[tuple[int, Mask]]:
    """Yield (kind, mask of dates) for batches of the `wanted` trades. A batch has one kind, and splits no trade."""
    is_wanted = np.isin(trade, wanted)
    for code in np.unique(kind[is_wanted]).tolist():
        rows = np.flatnonzero(is_wanted & (kind == code))
        _, firsts, option = np.unique(trade[rows], return_index=True, return_inverse=True)
        batch = np.full(len(trade), -1)
        batch[rows] = firsts[option] // _DATES_AT_ONCE
        yield from ((code, batch == number) for number in np.unique(batch[rows]))
