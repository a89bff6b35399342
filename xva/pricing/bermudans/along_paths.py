"""Bermudan options along paths: the fitted premiums while they are alive, and then what exercise gave.

An option is alive if the state was short of the boundary at each of its past dates. That is a product of indicators,
which a `Chain` (../chains.py) builds from very steep gates (see `ValueTables` in xva/kernels/tables.py). Then

    value = alive * the premiums of the dates to come + the delivered flows or unpaid payoff of a past exercise.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from ...arrays import Floats, Integers, Mask, starts_run
from ...dates.clock import SAME_TIME
from ...models.rates import dot
from ...simulation.bridge import log_share_at
from ...simulation.forms import LinearForms
from ..chains import NO_PARENT, Chain
from ..context import ValuationContext
from ..exchange_options import log_price_at_expiry
from ..netting import NettedFlows
from ..step_ends import StepEnd
from ..tenors import bond_deltas
from ..terms import INDICATOR_SLOPE, Terms
from .claims import Claims
from .fit import ExerciseRule
from .rights import Rights


class _Links(NamedTuple):
    """The terms of a chain that say whether an option is alive. Each field is by exercise date."""

    has_passed: Mask
    link: Integers  # where the date has passed, the term that is 1 if the option outlived it
    earlier: Integers  # the term that is 1 if the option reached the date
    latest: Integers  # the option's latest date that has passed, or -1
    alive: Integers  # the term that is 1 if the option is alive now


@dataclass(frozen=True)
class HeldBermudans:
    """A batch of Bermudan options with their fitted exercise rule, and the output column of each."""

    rule: ExerciseRule
    columns: Integers  # by date
    swaps: NettedFlows | None  # what is delivered; a column for each date, with the flows that it is the last to give

    @classmethod
    def of(cls, rights: Rights, columns: Integers, tolerance: float, reach: float) -> Self:
        """Fit the exercise rule, and net the flows that exercise delivers. `columns` are by trade."""
        dynamics = rights.dynamics
        flows = rights.flows[~rights.cash[rights.flows.trade]]
        swaps = None
        if len(flows):
            row = int(flows.currency[0])
            flows = replace(flows, amount=flows.amount * rights.sign[flows.trade])
            swaps = NettedFlows.of(row, dynamics.rates, flows, flows.trade, len(rights.time), tolerance, reach)
        return cls(ExerciseRule.fitted(rights), columns[rights.trade], swaps)

    def terms(self, context: ValuationContext) -> Iterator[Terms]:
        rights = self.rule.rights
        if not (is_live := context.outstanding(rights.ends)[rights.option]).any():
            return
        chain = self._chain(context)
        links = self._link(chain, context, is_live)
        self._add_value(chain, context, is_live, links)
        if swaps := self._delivered(links):
            chain.add_unless(list(swaps.terms(context)), links.link, self.columns)
        yield from chain.terms(context.by_tenor)

    def due_terms(self, end: StepEnd) -> Iterator[Terms]:
        rights = self.rule.rights
        context = end.context
        # A grid date cannot know of a later exercise, so a payoff's spike is left as the close-out has it.
        settles = rights.cash & (not end.spike)
        if end.is_start and settles.any():
            yield from self._settled(end)
        if not (is_live := context.outstanding(rights.ends)[rights.option]).any():
            return
        chain = self._chain(context)
        links = self._link(chain, context, is_live)
        if swaps := self._delivered(links):
            chain.add_unless(list(swaps.due_terms(end)), links.link, self.columns)
        if not end.is_start:
            self._add_owed(chain, end, np.flatnonzero(settles & end.is_due(rights.time)), links)
        yield from chain.terms(by_tenor=False)

    def unexercised(self, context: ValuationContext) -> Iterator[Terms]:
        """Yield a term of 1 for each option that has passed some of its dates, but not all, without exercise."""
        chain = Chain(0, self._currency(context))
        links = self._link(chain, context, np.ones(len(self.columns), dtype=bool))
        waiting = np.unique(links.latest[~links.has_passed & (links.latest >= 0)])
        if len(waiting):
            chain.weigh(self.columns[waiting], links.link[waiting], np.ones(len(waiting)))
        yield from chain.terms(by_tenor=False)

    def _settled(self, start: StepEnd) -> Iterator[Terms]:
        """Yield the value that options which may settle in a step have lost by the sampled time, seen from its start.

        The start cannot know whether they were exercised. So once the first of an option's dates has passed, its value
        from the start gives way to its value from the step's end, discounted along the path.

        A close-out whose flows are paid meets each date a margin period before the value does. Their difference must
        not mix the two ends, so it gives way as a whole when the first of the two does.
        """
        waits = self._first_due(start)
        if start.start.unpaid or not start.start.margin_period:
            yield from self._start_less_end(start, waits)
            return
        on_grid = replace(start, start=replace(start.start, margin_period=0.0))
        waits_on_grid = self._first_due(on_grid)
        shorter_waits = np.minimum(waits, waits_on_grid)
        yield from self._start_less_end(start, shorter_waits)
        yield from self._written._start_less_end(on_grid, shorter_waits)
        yield from self._start_less_end(on_grid, waits_on_grid)

    def _first_due(self, start: StepEnd) -> Floats:
        """Return each option's wait from the step's start until it may first settle; infinity if not in this step."""
        rights = self.rule.rights
        waits = np.where(rights.cash & start.is_due(rights.time), rights.time - start.start.cutoff, np.inf)
        return np.minimum.reduceat(waits, rights.firsts)

    def _start_less_end(self, start: StepEnd, waits: Floats) -> Iterator[Terms]:
        """Yield each option's value from the start less that from the end, if its wait ends by the sampled time."""
        if not len(options := np.flatnonzero(np.isfinite(waits))):
            return
        rights = self.rule.rights
        is_chosen = np.isfinite(waits)[rights.option]
        chain = Chain(0, self._currency(start.context))
        roots = np.full(len(waits), NO_PARENT)
        roots[options] = chain.add_gates(start.gate(start.start.cutoff + waits[options]), roots[options])
        self._add_value(chain, start.start, is_chosen, self._link(chain, start.start, is_chosen, roots[rights.option]))

        end = start.opposite
        layout = end.context.layout
        before = np.full(len(options), start.start.date * layout.rows + layout.log_discount)
        log_discount = LinearForms.of_cells(before + layout.rows) + LinearForms.of_cells(before) * -np.ones(len(before))
        always = LinearForms.constant(np.full(len(options), INDICATOR_SLOPE))
        roots[options] = chain.add(log_discount, always, roots[options], None)
        links = self._link(chain, end.context, is_chosen, roots[rights.option])
        self._written._add_value(chain, end.end, is_chosen, links)
        self._written._add_owed(chain, end, np.flatnonzero(is_chosen & rights.cash & end.is_due(rights.time)), links)
        yield from chain.terms(by_tenor=False)

    @property
    def _written(self) -> Self:
        """The opposite positions."""
        rights = self.rule.rights
        return replace(self, rule=replace(self.rule, rights=replace(rights, sign=-rights.sign)))

    def _chain(self, context: ValuationContext) -> Chain:
        """Return an empty chain. Options on shares put their FX rate in the exponent, so theirs is in base currency."""
        return Chain(0 if self.rule.rights.dynamics.equity else self._currency(context), self._currency(context))

    def _link(self, chain: Chain, context: ValuationContext, is_live: Mask, roots: Integers | None = None) -> _Links:
        """Add a term for each live date that has passed, which is 1 until the option is exercised.

        Each option's terms are multiplied by its term in `roots`, which is by date.
        """
        rights = self.rule.rights
        roots = np.full(len(is_live), NO_PARENT) if roots is None else roots
        has_passed = is_live & (rights.time < context.time + SAME_TIME)
        link = len(chain) + np.cumsum(has_passed) - 1
        earlier = np.where(starts_run(rights.trade), roots, link - 1)
        if len(passed := np.flatnonzero(has_passed)):
            chain.add_gates(self._stops(context, passed) * np.full(len(passed), -1.0), earlier[passed])
        counts = np.add.reduceat(has_passed, rights.firsts, dtype=np.int64)
        latest = np.where(counts, rights.firsts + counts - 1, -1)[rights.option]
        return _Links(has_passed, link, earlier, latest, np.where(latest < 0, roots, link[latest]))

    def _add_value(self, chain: Chain, context: ValuationContext, is_live: Mask, links: _Links) -> None:
        """Add the options' whole value, except for the swaps that have been delivered."""
        rights = self.rule.rights
        self._add_premiums(chain, context, is_live, links)
        owed = np.flatnonzero(links.has_passed & rights.cash & context.outstanding(rights.time))
        self._add_payoffs(chain, context, owed, links.earlier[owed])

    def _add_premiums(self, chain: Chain, context: ValuationContext, is_live: Mask, links: _Links) -> None:
        """Add the premiums of the dates to come, on the paths where the option is alive."""
        rights = self.rule.rights
        if not len(due := self.rule.premiums[(is_live & ~links.has_passed)[self.rule.premiums.date]]):
            return
        now = due.before(rights.dynamics.moves(context.time, np.maximum(rights.time, context.time))[due.date])
        state = self._state(context, len(due))
        gate = (dot(state, now.normal.T) + -now.boundary) * now.inverse_deviation
        is_last = np.roll(starts_run(rights.trade), -1)
        deltas = self._deltas(due, context.time, is_exact=is_last[due.date]) if context.by_tenor else None
        self._add(chain, context, now, state, gate, links.alive[due.date], deltas)

    def _add_payoffs(self, chain: Chain, context: ValuationContext, dates: Integers, parents: Integers) -> None:
        """Add what exercise on these past dates paid, each times its term in `parents`."""
        rights = self.rule.rights
        while len(dates):  # a step or a margin period may hold several dates of one option
            is_next = starts_run(rights.trade[dates])
            claims, place = rights.exercise_values(dates[is_next])
            claims = replace(claims, date=dates[is_next][place])
            state = self._past_state(context, rights.time[claims.date])
            deltas = self._deltas(claims, context.time, np.ones(len(claims), dtype=bool)) if context.by_tenor else None
            self._add(chain, context, claims, state, self._stops(context, claims.date), parents[is_next][place], deltas)
            dates = dates[~is_next]
            parents = parents[~is_next]

    def _add_owed(self, chain: Chain, end: StepEnd, dates: Integers, links: _Links) -> None:
        """Add the payoffs of these dates of a step, on the paths whose sampled time comes before them."""
        if len(dates):
            gates = chain.add_gates(end.gate(self.rule.rights.time[dates]), links.earlier[dates])
            self._add_payoffs(chain, end.context, dates, gates)

    def _delivered(self, links: _Links) -> NettedFlows | None:
        """Return, with a column for each date, the flows that a path holds if it has exercised by then."""
        if not self.swaps or not len(held := np.flatnonzero(~self.rule.rights.cash & (links.latest >= 0))):
            return None
        # Every path that has exercised by now holds the later dates' flows too.
        entries = (held, np.minimum(held, links.latest[held]))
        merged = sparse.csr_array((np.ones(len(held)), entries), (len(links.link),) * 2)
        return replace(self.swaps, amounts=self.swaps.amounts @ merged)

    def _add(
        self,
        chain: Chain,
        context: ValuationContext,
        claims: Claims,
        state: list[LinearForms],
        gate: LinearForms,
        parents: Integers,
        deltas: Floats | None,
    ) -> None:
        """Add a term for each claim on `state`, with `gate` as the d in its N(d), and our side's amount."""
        exponent = dot(state, claims.slope.T) + claims.level
        amounts = claims.amount * self.rule.rights.sign[claims.date]
        if chain.currency != (row := self._currency(context)):
            exponent += context.rows(np.full(len(claims), context.layout.log_discount + row))
        chain.weigh(self.columns[claims.date], chain.add(exponent, gate, parents, deltas), amounts)

    def _currency(self, context: ValuationContext) -> int:
        return context.layout.currencies.index(self.rule.rights.dynamics.currency)

    def _stops(self, context: ValuationContext, dates: Integers) -> LinearForms:
        """Return a d for each of these past dates, for which N(d) is 1 where the rule exercises and 0 elsewhere."""
        distance = dot(self._past_state(context, self.rule.rights.time[dates]), self.rule.normal[dates].T)
        return (distance + -self.rule.boundary[dates]) * np.full(len(dates), INDICATOR_SLOPE)

    def _state(self, context: ValuationContext, count: int) -> list[LinearForms]:
        """Return `count` copies of the form of each variable of the options' state now."""
        dynamics = self.rule.rights.dynamics
        state = context.factors(dynamics.currency, count)
        if name := dynamics.equity:
            row = context.market.model.equity_row(name)
            state.append(context.rows(np.full(count, row)) + -np.log(context.market.equities[name].spot))
        return state

    def _past_state(self, context: ValuationContext, when: Floats) -> list[LinearForms]:
        """Return the forms of each variable of the options' state at these past times."""
        dynamics = self.rule.rights.dynamics
        grid_time = context.times[context.date]
        when = np.minimum(when, context.time)
        state = context.factors_at(dynamics.currency, when)
        if name := dynamics.equity:
            share = log_share_at(context.market, name, np.minimum(when, grid_time), context.times, context.layout)
            if (is_on_branch := when > grid_time + SAME_TIME).any():
                base = np.zeros(len(when), dtype=np.int64)  # leaves out the FX rate
                inside = log_price_at_expiry(context, base, base + context.layout.equities.index(name), when)
                share = share * ~is_on_branch + inside * is_on_branch
            state.append(share + -np.log(context.market.equities[name].spot))
        return state

    def _deltas(self, claims: Claims, time: float, is_exact: Mask) -> Floats:
        """Return each claim's relative change [claim, tenor] for +1 bp at each tenor.

        An exact claim is a bond. A fitted one's rate risk is assigned to the period up to the next exercise date.
        """
        dynamics = self.rule.rights.dynamics
        times = self.rule.rights.time
        model = dynamics.rates
        years_left = np.maximum(times[claims.date] - time, 0)
        loadings = -claims.slope[:, : len(model.factors)].T
        period = np.where(is_exact, 1.0, np.roll(times, -1)[claims.date] - times[claims.date])
        slowest = model.slowest_factor
        period_loading = model.loadings(times[claims.date], times[claims.date] + period)[slowest]
        share = np.where(is_exact, 1.0, loadings[slowest] / period_loading)[:, None]
        end_deltas = bond_deltas(years_left + np.where(is_exact, model.term_of(loadings), period))
        power = claims.slope[:, -1:] if dynamics.equity else 0.0  # a share's forward rises with the rate
        return (1 - power - share) * bond_deltas(years_left) + share * end_deltas
