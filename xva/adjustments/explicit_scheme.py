"""The explicit scheme for FVA, KVA and economic capital (EC), solved backward one date at a time.

The source is Abbas-Turki, Crépey, Li and Saadeddine 2024, "An Explicit Scheme for Pathwise XVA Computations". Numbers
of equations and sections in this file are that paper's. Start reading at `PortfolioSweep._step_back`.

The equations
-------------
J_c is 1 while counterparty c is alive, V_c is its value and K_c its collateral. g is the bank's funding spread, h the
hurdle rate (the paper's r) and H the capital horizon. Amounts are in base currency, expectations are given the market
and the defaults so far, and the bank is assumed to survive. Leaving out discounting, as the paper does,

    FVA_t = E_t int_t^T g (sum_c J_c (V_c - K_c) - MVA - CVA - FVA - max(EC, KVA))+ ds           eq. (28)
    KVA_t = E_t int_t^T h exp(-h (s - t)) max(EC, KVA) ds                                        eq. (28)
    EC_t  = ES_t[L(min(t + H, T)) - L(t)]                                                        eq. (29)
    dL    = default losses + the costs of funding and of margin + d(CVA + MVA + FVA)             eq. (30)

ES is the expected shortfall, and L is the bank's loss, which is a martingale. The paper has no collateral, recovery or
MVA; those follow Saadeddine 2022, eqs. (1.64) to (1.67). We call sum_c J_c (V_c - K_c) the unsecured value,
CVA + MVA + FVA the reserves, and max(EC, KVA) the capital. The funding requirement is the first less the other two.

The equations are coupled: FVA needs the capital, which is a shortfall of a loss that includes FVA's future changes.
A scheme must therefore say at which date a step's running costs take FVA and the capital. Below, a prime marks the
step's end, D is the discount factor over the step, and dt is its length.

The explicit scheme under the end-of-step rule
----------------------------------------------
The running costs take FVA and the capital at the step's end, where they have been learned already (section 5.2):

    FVA = E[D (FVA' + g dt (unsecured' - MVA' - CVA' - FVA' - capital')+)]
    KVA = E[D exp(-h dt) (KVA' + h dt capital')]

FVA then gives the step's increment of L, and the increments up to the horizon give VaR and EC. The paper takes the
unsecured value and CVA at the step's start, and we take them at its end.

The explicit scheme under the accurate rule
-------------------------------------------
This rule is ours; see docs/methods/time.md. It funds the value at a time sampled within the step, less the mean of the
reserves and capital at the step's two ends. It charges for capital by the trapezoid rule:

    KVA = E[D (exp(-h dt) KVA' + a capital')] + a capital,        a = (1 - exp(-h dt)) / 2

The last term is added once EC has been fitted, so the scheme stays explicit.

FVA is first fitted with the FVA and capital of the step's end standing for the whole step. Once those of its start are
fitted too, the cost is computed again. The difference, `late_cost`, is added to the label of the date before, so this
date's learned FVA leaves it out.

Picard's scheme
---------------
This is a cross-check (section 5.3). It sweeps the dates several times, and the running costs take FVA and the capital
at the step's start from the previous sweep.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..arrays import Floats
from ..learning.regressions import Statistics
from .features import SurvivorBook
from .settings import FundingCapitalSettings
from .snapshot import Snapshot


class Learned(NamedTuple):
    """The portfolio's learned processes at one date, each [scenario, path]."""

    fva: Tensor
    kva: Tensor
    var: Tensor
    ec: Tensor

    @property
    def capital(self) -> Tensor:
        """Return the capital at risk, max(EC, KVA)."""
        return torch.maximum(self.ec, self.kva)


class CostToGo(NamedTuple):
    """The cost to go: each scenario's payments from one date onward, discounted to it. Each is [scenario, path].

    The sums end at the date where the sweep began, and the first three include the learned value there. The means of
    today's FVA and KVA sums on fresh paths are the figures that a run reports.
    """

    default_cva: Tensor  # the default losses
    fva: Tensor  # the funding costs
    kva: Tensor  # the charges for capital, decayed at the hurdle rate
    loss: Tensor  # the increments of L
    compensated_defaults: Tensor  # under the accurate rule, the default losses less their mean given the market

    def horizon_sums(self) -> Tensor:
        """Stack the two sums that are cut off at the capital horizon, as [2, scenario, path]."""
        return torch.stack([self.loss, self.compensated_defaults])


@dataclass(frozen=True)
class Portfolio:
    """The solution at one date. The fields that have defaults keep them at the date where a sweep begins."""

    book: SurvivorBook
    learned: Learned
    cost_to_go: CostToGo
    labels: Tensor | None = None  # [scenario, FVA then KVA, path]
    means: Tensor | None = None  # E[labels | state]. KVA's lacks the accurate rule's charge on this date's capital
    capital_loss: Tensor | None = None  # the change of L over the capital horizon
    late_cost: Tensor | float = 0.0  # the part of the next step's funding cost that was not known when FVA was fitted


class _Interval(NamedTuple):
    """One step of the grid, from t_i to t_i+1, whose end has been solved and whose start has not."""

    now: Snapshot  # the market at t_i
    book: SurvivorBook  # the surviving counterparties at t_i
    later: Portfolio  # the solution at t_i+1
    dt: float  # in years
    discount: Tensor  # [path]: D
    spread: Tensor  # [path]: g dt, the funding spread's integral over the step


class _RunningCosts(NamedTuple):
    """The running cost f of eq. (31) over one step. The amounts are [scenario, path], discounted to its start."""

    funding: Tensor  # the spread on what the bank borrows
    capital_charge: Tensor  # the hurdle rate on its capital, before the decay
    decay: float  # KVA's discount factor at the hurdle rate


class PortfolioSweep:
    """One backward pass over the dates: the explicit scheme, or sweep `number` (from 1) of Picard's.

    At each date, a sweep of Picard's must take its step after the sweep before it.
    """

    def __init__(
        self, times: Floats, regressions: Statistics, funding_capital: FundingCapitalSettings, number: int
    ) -> None:
        self._times = times
        self._regressions = regressions
        self._settings = funding_capital
        self._number = number
        self._later: tuple[Snapshot, Portfolio] | None = None
        # These two hold only the dates that a capital horizon can still reach.
        self._losses_to_go: dict[int, Tensor] = {}  # the sums that are cut off at the horizon, discounted to time 0
        self._sampled_shares: dict[int, Tensor | None] = {}  # the sampled time of the step that ends at the date

    def step(self, now: Snapshot, book: SurvivorBook) -> Portfolio:
        """Solve the equations at one date. Call this for consecutive dates, from the latest to the earliest."""
        if self._later is None:
            portfolio = self._begin(now, book)
        else:
            then, later = self._later
            portfolio = self._step_back(self._interval(now, book, then, later))
        self._record_for_horizon(now, portfolio.cost_to_go)
        self._later = now, portfolio
        return portfolio

    def stored(self, number: int, now: Snapshot, book: SurvivorBook) -> Learned:
        """Evaluate the models that sweep `number` has fitted at this date on `book`."""
        settings = self._settings
        means = self._regressions.mean(settings.fit_name("funding", number), now.date, book.features, None)
        tail = self._regressions.tail(
            settings.fit_name("capital", number), now.date, book.features, None, settings.level
        )
        fva, kva = map(book.while_any_alive, means[0].unbind(1))
        var, ec = map(book.while_any_alive, tail)
        return Learned(fva, self._with_opening_charge(now.date, kva, ec), var, ec)

    def _begin(self, now: Snapshot, book: SurvivorBook) -> Portfolio:
        """Return the terminal condition: 0 at the grid's last date, and the stored models' values at any other."""
        zero = torch.zeros_like(book.cva)
        is_last = now.date == len(self._times) - 1
        learned = Learned(zero, zero, zero, zero) if is_last else self.stored(self._number, now, book)
        return Portfolio(book, learned, CostToGo(book.cva, learned.fva, learned.kva, zero, zero))

    def _interval(self, now: Snapshot, book: SurvivorBook, then: Snapshot, later: Portfolio) -> _Interval:
        dt = float(self._times[then.date] - self._times[now.date])
        bank_hazard = then.driver_hazard[-1] - now.driver_hazard[-1]
        spread = self._settings.flat_spread * dt + self._settings.bank_loss * bank_hazard
        return _Interval(now, book, later, dt, then.discount / now.discount, spread)

    # One step of the scheme, which is the same for every rule.

    def _step_back(self, interval: _Interval) -> Portfolio:
        """Solve the step's start from its end: one pass of the loop in Algorithm 1, in the order of section 5.2.

        Step 1 of that section learns CVA. `Sweep` has done so, and the book holds the result.
        """
        later = interval.later
        discount = interval.discount
        costs = self._running_costs(interval)

        # Section 5.2, steps 2 and 3: FVA and KVA are least-squares regressions of these labels on the state.
        funding_label = discount * (later.learned.fva + later.late_cost) + costs.funding
        kva_label = costs.decay * (discount * later.learned.kva + costs.capital_charge)
        labels = torch.stack([funding_label, kva_label], 1)
        means = self._fva_and_kva(interval, labels)
        fva, fitted_kva = means

        # Eq. (30) and Remark 5.1: now that FVA is known, so is the step's increment of the loss L.
        cost_to_go = self._cost_to_go(interval, costs, funding_label, fva)

        # Eq. (29) and section 5.2, step 4: VaR and EC are those of the loss over the capital horizon.
        capital_loss, control = self._loss_over_horizon(interval.now, cost_to_go)
        var, ec = self._var_and_ec(interval, capital_loss, control)
        learned = Learned(fva, self._with_opening_charge(interval.now.date, fitted_kva, ec), var, ec)

        # The accurate rule also depends on FVA and the capital at the step's start, which are known only now.
        late_cost: Tensor | float = 0.0
        if self._settings.is_accurate:
            late_cost = self._late_funding_cost(interval, learned, costs.funding)
            opening_charge = learned.kva - fitted_kva
            cost_to_go = cost_to_go._replace(fva=cost_to_go.fva + late_cost, kva=cost_to_go.kva + opening_charge)
        return Portfolio(interval.book, learned, cost_to_go, labels, means.transpose(0, 1), capital_loss, late_cost)

    def _running_costs(self, interval: _Interval) -> _RunningCosts:
        """Return the step's funding cost and charge for capital, as the job's rule and scheme time them."""
        if self._settings.is_accurate:
            return self._accurate_costs(interval)
        if self._settings.picard_sweeps:
            return self._picard_costs(interval)
        return self._end_of_step_costs(interval)

    def _fva_and_kva(self, interval: _Interval, labels: Tensor) -> Tensor:
        """Return E[labels | state] as [FVA then KVA, scenario, path]. One network has both as its outputs.

        Its stored name is "funding". The model stored as "capital" is that of VaR and EC.
        """
        book = interval.book
        name = self._settings.fit_name("funding", self._number)
        means = self._regressions.mean(name, interval.now.date, book.features, labels[None])
        return book.while_any_alive(means[0].transpose(0, 1))

    def _cost_to_go(self, interval: _Interval, costs: _RunningCosts, funding_label: Tensor, fva: Tensor) -> CostToGo:
        """Add this step's payments to the later date's cost to go. The increment of the loss is eq. (30):

            dL = D (default losses + CVA' + MVA') + the cost of margin - CVA - MVA + (funding label - FVA)

        The funding label holds D FVA' and the step's funding cost.
        """
        discount = interval.discount
        opening = interval.book.sums
        closing = interval.later.book.sums
        to_go = interval.later.cost_to_go

        # A default in the step loses what those alive at its start would lose, less what those alive at its end would.
        default_losses = opening.later_loss - closing.loss
        margin_rate = interval.spread / 2  # the trapezoid rule charges this on the margin posted at each end
        if self._settings.jump_to_default:
            credit_at_end = default_losses + closing.cva + closing.mva + margin_rate * closing.closing_margin
        else:
            credit_at_end = opening.hedged  # the mean of the line above, given the market
        credit_at_start = opening.cva + opening.mva - margin_rate * opening.opening_margin
        return CostToGo(
            default_cva=discount * (to_go.default_cva + default_losses),
            fva=discount * to_go.fva + costs.funding,
            kva=costs.decay * (discount * to_go.kva + costs.capital_charge),
            loss=discount * (to_go.loss + credit_at_end) - credit_at_start + (funding_label - fva),
            compensated_defaults=discount * (to_go.compensated_defaults + default_losses - opening.mean_default_loss),
        )

    def _loss_over_horizon(self, now: Snapshot, cost_to_go: CostToGo) -> tuple[Tensor | None, Tensor | None]:
        """Return L(t + H) - L(t) of eq. (32), and a control variate for its shortfall if there is one.

        Each is [scenario, path], and is the sum to go from this date less that from the horizon. Both are None if the
        sweep began before the horizon: it then only passes through this date, and stored models give VaR and EC.
        """
        settings = self._settings
        times = self._times
        end = settings.horizon_date(times, now.date)
        if end not in self._losses_to_go:
            return None, None
        to_go = cost_to_go.horizon_sums()
        sums = to_go - self._losses_to_go[end] / now.discount
        if (sampled_share := self._sampled_shares[end]) is not None:
            # Under the accurate rule, the step that holds the horizon counts where its sampled time comes before it.
            horizon_share = (times[now.date] + settings.horizon - times[end - 1]) / (times[end] - times[end - 1])
            without_last_step = to_go - self._losses_to_go[end - 1] / now.discount if end - 1 > now.date else 0
            sums = torch.where(sampled_share <= horizon_share, sums, without_last_step)
        loss, control = sums
        if settings.is_accurate and settings.jump_to_default:
            return loss, control
        return loss, None

    def _var_and_ec(self, interval: _Interval, loss: Tensor | None, control: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return the quantile and expected shortfall of the loss given the state: Algorithm 1, lines 6 to 9."""
        book = interval.book
        name = self._settings.fit_name("capital", self._number)
        var, ec = self._regressions.tail(name, interval.now.date, book.features, loss, self._settings.level, control)
        return book.while_any_alive(var), book.while_any_alive(ec)

    def _record_for_horizon(self, now: Snapshot, cost_to_go: CostToGo) -> None:
        """Keep what `_loss_over_horizon` will need of this date, and forget the dates beyond the next horizon."""
        end = self._settings.horizon_date(self._times, max(now.date - 1, 0))
        self._losses_to_go = {date: loss for date, loss in self._losses_to_go.items() if date <= end}
        self._losses_to_go[now.date] = cost_to_go.horizon_sums() * now.discount
        self._sampled_shares = {date: self._sampled_shares[date] for date in self._losses_to_go if date > now.date}
        self._sampled_shares[now.date] = None if now.sampled_share is None else now.sampled_share.clone()

    # The end-of-step rule: the explicit scheme, then Picard's.

    def _end_of_step_costs(self, interval: _Interval) -> _RunningCosts:
        """Return the explicit scheme's costs, which take everything at the step's end (section 5.2)."""
        later = interval.later
        decay = math.exp(-self._settings.hurdle_rate * interval.dt)
        return self._costs_at_one_date(interval, later.book, later.learned, interval.discount, decay)

    def _picard_costs(self, interval: _Interval) -> _RunningCosts:
        """Return the costs of Picard's scheme, which take everything at the step's start: eq. (37).

        KVA decays by the implicit Euler step's 1 / (1 + h dt), where the paper has exp(-h dt).
        """
        # Eq. (38): the first sweep has no EC, and takes FVA and KVA from the step's end.
        if self._number == 1:
            guess = interval.later.learned._replace(ec=torch.zeros_like(interval.book.cva))
        else:
            guess = self.stored(self._number - 1, interval.now, interval.book)
        decay = 1 / (1 + self._settings.hurdle_rate * interval.dt)
        return self._costs_at_one_date(interval, interval.book, guess, torch.ones_like(interval.discount), decay)

    def _costs_at_one_date(
        self, interval: _Interval, book: SurvivorBook, learned: Learned, discount: Tensor, decay: float
    ) -> _RunningCosts:
        """Return f dt of eq. (31), with the book and processes of one date. `discount` is from then to the start."""
        capital = learned.capital
        capital_as_funding = capital if self._settings.capital_funds else 0
        funding_requirement = book.sums.unsecured_less_mva - book.cva - learned.fva - capital_as_funding
        return _RunningCosts(
            funding=discount * interval.spread * funding_requirement.clamp_(min=0),
            capital_charge=discount * (self._settings.hurdle_rate * interval.dt) * capital,
            decay=decay,
        )

    # The accurate rule, for both schemes. Picard's first sweep is here the explicit scheme.

    def _accurate_costs(self, interval: _Interval) -> _RunningCosts:
        """Return the costs that are known before the step's start is fitted."""
        # Picard's later sweeps know FVA and the capital at the step's start from the sweep before.
        at_start = self.stored(self._number - 1, interval.now, interval.book) if self._number > 1 else None
        decay = math.exp(-self._settings.hurdle_rate * interval.dt)
        # The label multiplies the charge by the decay, which the trapezoid weight already includes.
        charge = interval.discount * (self._trapezoid_weight(interval.dt) / decay) * interval.later.learned.capital
        return _RunningCosts(self._sampled_funding_cost(interval, at_start), charge, decay)

    def _sampled_funding_cost(self, interval: _Interval, at_start: Learned | None) -> Tensor:
        """Return g dt (the value at the sampled time - the mean of the reserves and capital at the step's ends)+.

        Without FVA and the capital `at_start`, those at the step's end stand for the whole step.
        """
        discount = interval.discount
        opening = interval.book.sums
        closing = interval.later.book.sums

        # The two sums are of the same sampled values, so a counterparty that defaults in the step counts for half.
        unsecured = discount * (opening.later_unsecured + closing.sampled_unsecured) / 2
        cva_and_mva = (opening.cva + opening.mva + discount * (closing.cva + closing.mva)) / 2
        fva_and_capital = discount * self._fva_and_capital(interval.later.learned)
        if at_start is not None:
            fva_and_capital = (fva_and_capital + self._fva_and_capital(at_start)) / 2
        return interval.spread * (unsecured - cva_and_mva - fva_and_capital).clamp_(min=0)

    def _fva_and_capital(self, learned: Learned) -> Tensor:
        """Return FVA, plus the capital if the job lets it serve as funding."""
        return learned.fva + learned.capital if self._settings.capital_funds else learned.fva

    def _late_funding_cost(self, interval: _Interval, at_start: Learned, cost_in_label: Tensor) -> Tensor | float:
        """Return what the newly fitted FVA and capital at the step's start add to its funding cost."""
        if self._number > 1:
            return 0.0  # the label had those of Picard's previous sweep
        return self._sampled_funding_cost(interval, at_start) - cost_in_label

    def _with_opening_charge(self, date: int, kva: Tensor, ec: Tensor) -> Tensor:
        """Solve KVA = kva + a max(EC, KVA) under the accurate rule. The end-of-step rule has no such charge."""
        if not self._settings.is_accurate:
            return kva
        weight = self._trapezoid_weight(float(self._times[date + 1] - self._times[date]))
        # The first solves it where EC is the larger, and the second where KVA is.
        return torch.maximum(kva + weight * ec, kva / (1 - weight))

    def _trapezoid_weight(self, dt: float) -> float:
        """Return a, the weight of the capital at each end: half the integral of h exp(-h s) over the step."""
        return -math.expm1(-self._settings.hurdle_rate * dt) / 2
