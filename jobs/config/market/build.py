"""Builds the market from the job, fitting its rate and hazard curves to the rates or quotes that the job gives."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from datetime import date
from functools import cache, partial

import numpy as np

from xva_cluster._xva.arrays import Floats
from xva_cluster._xva.dates.clock import Clock
from xva_cluster._xva.dates.conventions import index_conventions
from xva_cluster._xva.errors import ModelError
from xva_cluster._xva.models.bootstrap import CdsFitter, Quote, curve_from_swaps
from xva_cluster._xva.models.credit import Credit
from xva_cluster._xva.models.curves import Curve, StepCurve
from xva_cluster._xva.models.local_volatility import LocalVolatility
from xva_cluster._xva.models.market import Equity, Fx, Market, Projection
from xva_cluster._xva.models.rates import GaussianRates
from xva_cluster._xva.models.swap_conventions import SwapConventions, usual_conventions

from ..problems import JobProblems, suggestion
from ..schema.job import Job
from ..schema.market import EquitySpec, IndexSpec, MarketSpec
from ..schema.market_entries import CreditSpec, QuoteConventionsSpec, RateCurveSpec, RatesSpec, tenor_of
from ..times import pillars, years
from .checks import check_names

_LEAST_TYPICAL_VOLATILITY = 0.1  # the Brownian motion under a local volatility is read off a path with this one


def build_market(job: Job, clock: Clock, problems: JobProblems) -> Market:
    """Return the job's market. An entry that cannot be built is left out, and recorded in `problems`."""
    check_names(job, problems)
    spec = job.market
    rates = _rates(spec.rates, clock, problems)
    market = Market(
        job.base_currency,
        rates,
        _fx(spec),
        _credit(spec.credit, job.base_currency, rates, clock, problems),
        _correlations(spec, problems),
        _equities(spec.equities, clock, problems),
        _projections(spec.indices, rates, clock, problems),
    )
    with problems.at("market"):
        market.check_correlations()
    return market


def rebuild_market(job: Job, before: Job, market: Market, clock: Clock, problems: JobProblems) -> Market:
    """Return the market of a job that differs only in numbers from the job `before`, whose market is `market`.

    A curve that the changed numbers do not affect is not fitted again.
    """
    new = job.market
    old = before.market
    moved = {
        currency: spec
        for currency, spec in new.rates.items()
        if any(getattr(spec, field) != getattr(old.rates[currency], field) for field in spec.curve_inputs)
    }
    on_old_curves = {currency: spec.build(market.rates[currency].curve) for currency, spec in new.rates.items()}
    rates = on_old_curves | _rates(moved, clock, problems)
    indices = {
        name: spec
        for name, spec in new.indices.items()
        if spec is not old.indices[name] or (spec.swap_rates and spec.currency in moved)
    }
    credit = {
        name: spec
        for name, spec in new.credit.items()
        if spec is not old.credit[name] or (spec.cds_spreads and (spec.cds_currency or job.base_currency) in moved)
    }
    equities = {name: spec for name, spec in new.equities.items() if spec is not old.equities[name]}
    is_correlated_alike = new.correlations == old.correlations
    rebuilt = Market(
        job.base_currency,
        rates,
        _fx(new),
        {**market.credit, **_credit(credit, job.base_currency, rates, clock, problems)},
        market.correlations if is_correlated_alike else _correlations(new, problems),
        {**market.equities, **_equities(equities, clock, problems)},
        {**market.projections, **_projections(indices, rates, clock, problems)},
    )
    if not is_correlated_alike or any(rates[name].correlation != market.rates[name].correlation for name in rates):
        with problems.at("market"):
            rebuilt.check_correlations()
    return rebuilt


def market_factors(job: Job) -> list[str]:
    """Return the names of all the Brownian motions but those of credit."""
    return [f"{kind}.{name}" for kind, names in job.market.factor_owners.items() if kind != "credit" for name in names]


def _rates(specs: Mapping[str, RatesSpec], clock: Clock, problems: JobProblems) -> dict[str, GaussianRates]:
    rates: dict[str, GaussianRates] = {}
    for currency, spec in specs.items():
        with problems.at("market", "rates", currency):
            rates[currency] = spec.build(spec.curve(partial(rate_curve, clock=clock, currency=currency)))
    return rates


def _fx(market: MarketSpec) -> dict[str, Fx]:
    return {currency: Fx(spec.spot, spec.volatility) for currency, spec in market.fx.items()}


def _equities(specs: Mapping[str, EquitySpec], clock: Clock, problems: JobProblems) -> dict[str, Equity]:
    equities = {}
    for name, spec in specs.items():
        volatility = spec.volatility or 0.0
        local = None
        with problems.at("market", "equities", name, "local_volatility", "times"):
            if grid := spec.local_volatility:
                times = np.array([years(text, clock) for text in grid.times])
                if times[0] < 0 or (np.diff(times) <= 0).any():
                    raise ValueError("must rise, from today or later")
                local = LocalVolatility(times, np.log(grid.prices), np.array(grid.volatilities))
                volatility = max(local.typical(spec.spot), _LEAST_TYPICAL_VOLATILITY)
        equities[name] = Equity(spec.currency, spec.spot, volatility, spec.dividend_yield, local)
    return equities


def _projections(
    specs: Mapping[str, IndexSpec], rates: Mapping[str, GaussianRates], clock: Clock, problems: JobProblems
) -> dict[str, Projection]:
    """Return each index's projection curve. Swap rates are fitted on the discount curve of its currency."""
    projections = {}
    for name, spec in specs.items():
        if spec.currency in rates:  # or else the cause is already recorded
            with problems.at("market", "indices", name):
                curve = rate_curve(spec, clock, spec.currency, name, rates[spec.currency].curve)
                projections[name] = Projection(spec.currency, curve)
    return projections


def _credit(
    specs: Mapping[str, CreditSpec], base: str, rates: Mapping[str, GaussianRates], clock: Clock, problems: JobProblems
) -> dict[str, Credit]:
    credit = {}
    curves = HazardCurves(rates, clock)
    for name, spec in specs.items():
        currency = spec.cds_currency or base
        if currency in rates or not spec.cds_spreads:  # or else the cause is already recorded
            with problems.at("market", "credit", name):
                credit[name] = Credit(spec.build(curves.of(spec, currency)), spec.recovery or 0.0, tuple(spec.members))
    return credit


def _correlations(market: MarketSpec, problems: JobProblems) -> dict[frozenset[str], float]:
    """Return the correlations by pair of factors, refusing unknown factors and entries that disagree."""
    factors = {f"{kind}.{name}" for kind, names in market.factor_owners.items() for name in names}
    correlations: dict[frozenset[str], float] = {}
    for position, (first, second, rho) in enumerate(market.correlations):
        keys = ("market", "correlations", position)
        pair = frozenset((first, second))
        for factor in sorted(pair - factors):
            if factor.startswith("credit.") and factor.removeprefix("credit.") in market.credit:
                problems.add(keys, f"{factor} is a fixed curve, so it cannot be correlated; give it `model: cir`")
            else:
                problems.add(keys, f"unknown factor {factor!r}; {suggestion(factor, sorted(factors))}")
        if first == second:
            if rho != 1:
                problems.add(keys, f"{first} has correlation 1 with itself; remove this entry")
        elif (name := first.partition(".")[2]) in market.rates and pair == {f"rates.{name}", f"rates2.{name}"}:
            problems.add(keys, f"the correlation of a currency's own factors is market.rates.{name}.correlation")
        elif correlations.setdefault(pair, rho) != rho:
            problems.add(
                keys, f"{first} and {second} already have correlation {correlations[pair]:g}; remove one entry"
            )
    return correlations


def rate_curve(
    spec: RateCurveSpec, clock: Clock, currency: str, index: str | None = None, discount: Curve | None = None
) -> StepCurve:
    """Return a currency's discount curve or, given an `index` and the `discount` curve, that index's forward curve."""
    with _at("zero_rates" if spec.zero_rates else "swap_rates"):
        if spec.zero_rates:
            return StepCurve.from_zero_rates(*pillars(spec.zero_rates, clock))
        terms = swap_conventions(spec.quote_conventions or QuoteConventionsSpec(), currency, index)
        return curve_from_swaps(_as_of(clock, "zero_rates"), _quotes(spec.swap_rates or {}), terms, discount)


def swap_conventions(spec: QuoteConventionsSpec, currency: str, index: str | None) -> SwapConventions:
    """Return the conventions of the quoted swaps: those usual for the currency or index, amended by the job's."""
    given = spec.model_dump(exclude_none=True)
    for leg in ("fixed", "float"):
        if frequency := given.pop(f"{leg}_frequency", None):
            given[f"{leg}_months"] = tenor_of(frequency).months
    terms = replace(usual_conventions(currency, index), **given)
    if index and not terms.float_months:
        standard = index_conventions(index)
        if not (standard and standard.overnight):
            raise ValueError("the swaps on this index are not known; set quote_conventions.float_frequency")
    return terms


class HazardCurves:
    """This builds hazard curves from hazard rates or CDS spreads.

    Thousands of names share a few sets of pillars and a few discount curves, so each of those is prepared once.
    """

    def __init__(self, rates: Mapping[str, GaussianRates], clock: Clock) -> None:
        self._clock = clock
        self._in_order = cache(self._sorted_pillars)
        self._fitter = cache(lambda currency: CdsFitter(_as_of(clock, "hazard_rates"), rates[currency].curve))

    def of(self, spec: CreditSpec, cds_currency: str) -> StepCurve | None:
        """Return a name's hazard curve, or None if the job gives it neither hazard rates nor CDS spreads."""
        if spec.hazard_rates:
            with _at("hazard_rates"):
                times, texts = self._in_order(tuple(spec.hazard_rates))
                return StepCurve(times, np.array([spec.hazard_rates[text] for text in texts]))
        if spec.cds_spreads:
            with _at("cds_spreads"):
                return self._fitter(cds_currency).curve(_quotes(spec.cds_spreads), spec.recovery or 0.0)
        return None

    def _sorted_pillars(self, texts: tuple[str, ...]) -> tuple[Floats, list[str]]:
        times, positions = pillars({text: position for position, text in enumerate(texts)}, self._clock)
        return times, [texts[position] for position in positions]


@contextmanager
def _at(field: str) -> Iterator[None]:
    """Raise a ValueError from inside again as a ModelError that names this field of the entry."""
    try:
        yield
    except ValueError as error:
        raise ModelError(str(error), (field, *getattr(error, "key", ()))) from None


def _quotes(rates: dict[str, float]) -> list[Quote]:
    return [Quote(pillar, *tenor_of(pillar), rate) for pillar, rate in rates.items()]


def _as_of(clock: Clock, alternative: str) -> date:
    if clock.as_of is None:
        raise ValueError(f"quotes follow the calendar, so they need the job's `as_of`; set it, or give `{alternative}`")
    return clock.as_of
