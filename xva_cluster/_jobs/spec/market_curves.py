"""Fits the market's rate and hazard curves to what the job gives. A ModelError names the field at fault."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from datetime import date
from functools import cache

import numpy as np

from xva_cluster._jobs.spec.market_model import CreditSpec
from xva_cluster._jobs.spec.market_quotes import QuoteConventionsSpec, RateCurveSpec, tenor_of
from xva_cluster._jobs.spec.times import pillars
from xva_cluster._xva.arrays import Floats
from xva_cluster._xva.errors import ModelError
from xva_cluster._xva.market.bootstrap import CdsFitter, Quote, curve_from_swaps
from xva_cluster._xva.market.curves import Curve, StepCurve
from xva_cluster._xva.market.rates import GaussianRates
from xva_cluster._xva.market.swap_conventions import SwapConventions, usual_conventions
from xva_cluster._xva.trades.clock import Clock
from xva_cluster._xva.trades.conventions import index_conventions


def rate_curve(
    spec: RateCurveSpec, clock: Clock, currency: str, index: str | None = None, discount: Curve | None = None
) -> StepCurve:
    """A currency's discount curve or, on that `discount`, an index's forward curve."""
    with _at("zero_rates" if spec.zero_rates else "swap_rates"):
        if spec.zero_rates:
            return StepCurve.from_zero_rates(*pillars(spec.zero_rates, clock))
        terms = swap_conventions(spec.quote_conventions or QuoteConventionsSpec(), currency, index)
        return curve_from_swaps(_as_of(clock, "zero_rates"), _quotes(spec.swap_rates or {}), terms, discount)


def swap_conventions(spec: QuoteConventionsSpec, currency: str, index: str | None) -> SwapConventions:
    given = spec.model_dump(exclude_none=True)
    for leg in ("fixed", "float"):
        if frequency := given.pop(f"{leg}_frequency", None):
            given[f"{leg}_months"] = tenor_of(frequency).months
    terms = replace(usual_conventions(currency, index), **given)
    if index and not terms.float_months and not ((standard := index_conventions(index)) and standard.overnight):
        raise ValueError("the swaps on this index are not known; set quote_conventions.float_frequency")
    return terms


class HazardCurves:
    """Thousands of names share a few sets of pillars and a few discount curves, so each of those is prepared once."""

    def __init__(self, rates: Mapping[str, GaussianRates], clock: Clock) -> None:
        self._clock = clock
        self._in_order = cache(self._sorted_pillars)
        self._fitter = cache(lambda currency: CdsFitter(_as_of(clock, "hazard_rates"), rates[currency].curve))

    def of(self, spec: CreditSpec, cds_currency: str) -> StepCurve | None:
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
    """Places an error under this field of the entry."""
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
