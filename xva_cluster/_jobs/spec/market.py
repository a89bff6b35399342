"""Builds the market from the job."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from xva_cluster._jobs.spec.market_curves import HazardCurves, rate_curve
from xva_cluster._jobs.spec.market_model import CreditSpec, RatesSpec
from xva_cluster._jobs.spec.market_names import check_names
from xva_cluster._jobs.spec.market_schema import EquitySpec, IndexSpec, MarketSpec
from xva_cluster._jobs.spec.problems import JobProblems, suggestion
from xva_cluster._jobs.spec.schema import Job
from xva_cluster._jobs.spec.times import years
from xva_cluster._xva.market.credit import Credit
from xva_cluster._xva.market.local_volatility import LocalVolatility
from xva_cluster._xva.market.market import Equity, Fx, Market, Projection
from xva_cluster._xva.market.rates import GaussianRates
from xva_cluster._xva.trades.clock import Clock

_LEAST_TYPICAL_VOLATILITY = 0.1  # the Brownian motion under a local volatility is read off a path with this one


def build_market(job: Job, clock: Clock, problems: JobProblems) -> Market:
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
    """The market of a job that differs from `before` only in numbers. What they do not affect is not fitted again."""
    new, old = job.market, before.market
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
    if not is_correlated_alike or any(own.correlation != market.rates[name].correlation for name, own in rates.items()):
        with problems.at("market"):
            rebuilt.check_correlations()
    return rebuilt


def market_factors(job: Job) -> list[str]:
    """The names of all the Brownian motions but credit's."""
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
        volatility, local = spec.volatility or 0.0, None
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
    credit, curves = {}, HazardCurves(rates, clock)
    for name, spec in specs.items():
        currency = spec.cds_currency or base
        if currency in rates or not spec.cds_spreads:  # or else the cause is already recorded
            with problems.at("market", "credit", name):
                credit[name] = Credit(spec.build(curves.of(spec, currency)), spec.recovery or 0.0, tuple(spec.members))
    return credit


def _correlations(market: MarketSpec, problems: JobProblems) -> dict[frozenset[str], float]:
    factors = {f"{kind}.{name}" for kind, names in market.factor_owners.items() for name in names}
    correlations: dict[frozenset[str], float] = {}
    for position, (first, second, rho) in enumerate(market.correlations):
        keys, pair = ("market", "correlations", position), frozenset((first, second))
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
