"""Bermudan options along paths: the fitted premiums while they are alive, and then what exercise gave."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from xva_cluster._xva.arrays import Floats, Integers, Mask, starts_run
from xva_cluster._xva.market.rates import dot
from xva_cluster._xva.simulation.bridge import SAME_TIME, log_share_at
from xva_cluster._xva.simulation.forms import LinearForms
from xva_cluster._xva.valuation.chains import NO_PARENT, Chain
from xva_cluster._xva.valuation.claims import Claims
from xva_cluster._xva.valuation.exchanges import log_price_at_expiry
from xva_cluster._xva.valuation.exercise_fit import ExerciseRule
from xva_cluster._xva.valuation.exercise_rights import Rights
from xva_cluster._xva.valuation.netting import NettedFlows
from xva_cluster._xva.valuation.tenors import bond_deltas, term_of
from xva_cluster._xva.valuation.terms import Terms
from xva_cluster._xva.valuation.viewpoint import Viewpoint

_DECISIVE = 1e12  # a gate so sharp that no float32 state leaves a path half exercised


@dataclass(frozen=True)
class HeldBermudans:
    rule: ExerciseRule
    columns: Integers  # by date
    swaps: NettedFlows | None  # what is delivered; a column for each date, with the flows that it is the last to give

    @classmethod
    def of(cls, rights: Rights, columns: Integers, tolerance: float, reach: float) -> Self:
        """`columns` are by trade."""
        dynamics, flows, swaps = rights.dynamics, rights.flows[~rights.cash[rights.flows.trade]], None
        if len(flows):
            row, flows = int(flows.currency[0]), replace(flows, amount=flows.amount * rights.sign[flows.trade])
            swaps = NettedFlows.of(row, dynamics.rates, flows, flows.trade, len(rights.time), tolerance, reach)
        return cls(ExerciseRule.fitted(rights), columns[rights.trade], swaps)

    def terms(self, view: Viewpoint) -> Iterator[Terms]:
        rule, rights = self.rule, self.rule.rights
        if not (is_live := view.outstanding(rights.ends)[rights.option]).any():
            return
        # Like other options on shares, these read their FX rate from the state.
        chain = Chain(0 if rights.dynamics.equity else self._currency(view), self._currency(view))
        has_passed = is_live & (rights.time < view.time + SAME_TIME)
        link, earlier, latest = self._link(chain, view, has_passed)
        is_first = starts_run(rights.trade)

        if len(due := rule.premiums[(is_live & ~has_passed)[rule.premiums.date]]):
            now = due.before(rights.dynamics.moves(view.time, np.maximum(rights.time, view.time))[due.date])
            state = self._state(view, len(due))
            gate = (dot(state, now.normal.T) + -now.boundary) * now.sharpness
            parents = np.where(latest < 0, NO_PARENT, link[latest])[due.date]
            deltas = self._deltas(due, view.time, is_exact=np.roll(is_first, -1)[due.date]) if view.by_tenor else None
            self._add(chain, view, now, state, gate, parents, deltas)

        owed = np.flatnonzero(has_passed & rights.cash & view.outstanding(rights.time))
        while len(owed):  # a margin period may hold several dates of one option
            is_next = starts_run(rights.trade[owed])
            claims, place = rights.exercise_values(owed[is_next])
            claims, owed = replace(claims, date=owed[is_next][place]), owed[~is_next]
            state, gate = self._past_state(view, rights.time[claims.date]), self._stops(view, claims.date)
            deltas = self._deltas(claims, view.time, np.ones(len(claims), dtype=bool)) if view.by_tenor else None
            self._add(chain, view, claims, state, gate, earlier[claims.date], deltas)

        if self.swaps and len(held := np.flatnonzero(~rights.cash & (latest >= 0))):
            # Every path that has exercised by now holds the later dates' flows too.
            merged = sparse.csr_array((np.ones(len(held)), (held, np.minimum(held, latest[held]))), (len(link),) * 2)
            chain.add_unless(
                list(replace(self.swaps, amounts=self.swaps.amounts @ merged).terms(view)), link, self.columns
            )
        yield from chain.terms(view.by_tenor)

    def unexercised(self, view: Viewpoint) -> Iterator[Terms]:
        """1 for each option that has passed some of its dates, but not all, without being exercised."""
        rights, chain = self.rule.rights, Chain(0, self._currency(view))
        link, _, latest = self._link(chain, view, has_passed := rights.time < view.time + SAME_TIME)
        waiting = np.unique(latest[~has_passed & (latest >= 0)])
        if len(waiting):
            chain.weigh(self.columns[waiting], link[waiting], np.ones(len(waiting)))
        yield from chain.terms(by_tenor=False)

    def _link(self, chain: Chain, view: Viewpoint, has_passed: Mask) -> tuple[Integers, Integers, Integers]:
        """Start the chain with a term for each date that has passed, which is 1 until the option is exercised.

        Returns, by date: its term, the term of the date before, and its option's latest date that has passed, or -1.
        """
        rights, passed, link = self.rule.rights, np.flatnonzero(has_passed), np.cumsum(has_passed) - 1
        earlier = np.where(starts_run(rights.trade), NO_PARENT, link - 1)
        if len(passed):
            chain.add_gates(self._stops(view, passed) * np.full(len(passed), -1.0), earlier[passed])
        counts = np.add.reduceat(has_passed, rights.firsts, dtype=np.int64)
        return link, earlier, np.where(counts, rights.firsts + counts - 1, -1)[rights.option]

    def _add(
        self,
        chain: Chain,
        view: Viewpoint,
        claims: Claims,
        state: list[LinearForms],
        gate: LinearForms,
        parents: Integers,
        deltas: Floats | None,
    ) -> None:
        exponent = dot(state, claims.slope.T) + claims.level
        amounts = claims.amount * self.rule.rights.sign[claims.date]
        if chain.currency != (row := self._currency(view)):
            exponent += view.rows(np.full(len(claims), view.layout.log_discount + row))
        chain.weigh(self.columns[claims.date], chain.add(exponent, gate, parents, deltas), amounts)

    def _currency(self, view: Viewpoint) -> int:
        return view.layout.currencies.index(self.rule.rights.dynamics.currency)

    def _stops(self, view: Viewpoint, dates: Integers) -> LinearForms:
        """Gates that are open where the rule exercises at these past dates."""
        distance = dot(self._past_state(view, self.rule.rights.time[dates]), self.rule.normal[dates].T)
        return (distance + -self.rule.boundary[dates]) * np.full(len(dates), _DECISIVE)

    def _state(self, view: Viewpoint, count: int) -> list[LinearForms]:
        dynamics = self.rule.rights.dynamics
        state = view.factors(dynamics.currency, count)
        if name := dynamics.equity:
            row = view.layout.log_equity.start + view.layout.equities.index(name)
            state.append(view.rows(np.full(count, row)) + -np.log(view.market.equities[name].spot))
        return state

    def _past_state(self, view: Viewpoint, when: Floats) -> list[LinearForms]:
        dynamics, grid_time, when = self.rule.rights.dynamics, view.times[view.date], np.minimum(when, view.time)
        state = view.factors_at(dynamics.currency, when)
        if name := dynamics.equity:
            share = log_share_at(view.market, name, np.minimum(when, grid_time), view.times, view.layout)
            if (later := when > grid_time + SAME_TIME).any():
                base = np.zeros(len(when), dtype=np.int64)  # leaves out the FX rate
                inside = log_price_at_expiry(view, base, base + view.layout.equities.index(name), when)
                share = share * ~later + inside * later
            state.append(share + -np.log(view.market.equities[name].spot))
        return state

    def _deltas(self, claims: Claims, time: float, is_exact: Mask) -> Floats:
        """Exact claims are bonds. A fitted one's rates are taken as those of the period up to the next date."""
        dynamics, times = self.rule.rights.dynamics, self.rule.rights.time
        model, left = dynamics.rates, np.maximum(times[claims.date] - time, 0)
        loadings = -claims.slope[:, : len(model.factors)].T
        period = np.where(is_exact, 1.0, np.roll(times, -1)[claims.date] - times[claims.date])
        slowest = int(np.argmin([own.mean_reversion for own in model.factors]))
        share = np.where(is_exact, 1.0, loadings[slowest] / model.loadings(period)[slowest])[:, None]
        later = bond_deltas(left + np.where(is_exact, term_of(model, loadings), period))
        power = claims.slope[:, -1:] if dynamics.equity else 0.0  # a share's forward rises with the rate
        return (1 - power - share) * bond_deltas(left) + share * later
