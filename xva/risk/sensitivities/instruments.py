"""Zero bonds, forwards and CDS: what market sensitivities are taken to, and what hedges are made of.

Values are in base currency per unit of notional, the notional being counted in base currency at today's spot. With X
the FX rate and S the equity over today's, P a zero bond in its own currency and K a strike over today's spot:
    bond            P0 + X (P - P0), as it is funded in its own currency
    fx_forward      X P - K P_base
    equity_forward  X (S exp(-dividend_yield T) - K P)
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ...arrays import Floats
from ...dates.clock import SAME_TIME
from ...exposure.compiled_book import CompiledBook
from ...exposure.paths import Paths
from ...models.market import Market
from ...models.survival import drivers_of
from .cds import CdsStrip

BOND = "bond"
FX_FORWARD = "fx_forward"
EQUITY_FORWARD = "equity_forward"
CDS = "cds"
USUAL_CDS_LOSS = 0.6
_TILE_PATHS = 512  # keeps a CDS's [month, path] in cache


@dataclass(frozen=True)
class Instruments:
    """Bonds, then forwards, then CDS, each by underlying and maturity."""

    market: Market  # today's, in which the strikes are set
    kinds: tuple[str, ...]
    underlyings: tuple[str, ...]
    maturities: Floats
    runs: tuple[tuple[str, str, Floats], ...]  # (kind, underlying, maturities) of all but the CDS
    strips: tuple[CdsStrip, ...]

    @classmethod
    def of(
        cls,
        market: Market,
        bonds: Mapping[str, ArrayLike] | None = None,
        fx_forwards: Mapping[str, ArrayLike] | None = None,
        equity_forwards: Mapping[str, ArrayLike] | None = None,
        cds: Mapping[str, ArrayLike] | None = None,
        cds_loss: float = USUAL_CDS_LOSS,
    ) -> Self:
        """Each mapping gives the maturities, in years, by currency, equity or name."""
        runs = [
            (kind, underlying, np.asarray(times, dtype=float))
            for kind, own in ((BOND, bonds), (FX_FORWARD, fx_forwards), (EQUITY_FORWARD, equity_forwards))
            for underlying, times in (own or {}).items()
            if np.size(times)
        ]
        drivers = drivers_of(market, cds or {})
        alike = defaultdict(list)
        for name, times in (cds or {}).items():
            alike[tuple(np.asarray(times, dtype=float))].append(drivers[name])
        strips = [CdsStrip.of(market, own, np.array(times), cds_loss) for times, own in alike.items() if times]
        every = runs + [(CDS, name, strip.maturities) for strip in strips for name in strip.names]
        return cls(
            market,
            tuple(kind for kind, _, times in every for _ in times),
            tuple(underlying for _, underlying, times in every for _ in times),
            np.concatenate([np.zeros(0), *(times for *_, times in every)]),
            tuple(runs),
            tuple(strips),
        )

    def __len__(self) -> int:
        return len(self.kinds)

    def values(self, market: Market, factors: Mapping[str, float] | None = None) -> Floats:
        """[instrument] today in a bumped market, whose rate factors may start off 0."""
        base = market.factors_of(market.base_currency, factors or {})
        cds = [strip.values(market, base, range(len(strip.names))).ravel() for strip in self.strips]
        return np.concatenate([self.values_before_cds(market, factors), *cds])

    def values_before_cds(self, market: Market, factors: Mapping[str, float] | None = None) -> Floats:
        fx = {currency: market.spot(currency) for currency in market.currencies}
        equity = {name: own.spot for name, own in market.equities.items()}
        return np.concatenate([np.zeros(0), *(run[:, 0] for run in self._today(market, factors or {}, fx, equity))])

    def run_on_gains(
        self, factors: np.ndarray, fx: np.ndarray, equity: np.ndarray, intensity: Mapping[str, np.ndarray]
    ) -> np.ndarray:
        """[instrument, path]: values with these as time-0 values, less today's.

        `factors` [rate factor, path] are x(0), `fx` is [foreign currency, path] and `equity` [equity, path]. A CIR name
        that `intensity` lacks stays at today's.
        """
        market = self.market
        today = self.values(self.market)[:, None]
        gains = np.empty((len(self), factors.shape[-1]), dtype=np.float32)
        for tile in _tiles(gains):
            starts = _by_name(list(market.rate_factors), factors[:, tile])
            spots = {market.base_currency: np.ones(1), **_by_name(market.currencies[1:], fx[:, tile])}
            values = list(self._today(market, starts, spots, _by_name(market.equity_names, equity[:, tile])))
            levels = {name: own[tile] for name, own in intensity.items()}
            base = market.factors_of(market.base_currency, starts)
            values += [marks for strip in self.strips for marks in strip.marks(0.0, base, levels)]
            gains[:, tile] = np.vstack(values) - today
        return gains

    def run_off_gains(self, compiled: CompiledBook, paths: Paths, alive: np.ndarray) -> np.ndarray:
        """[instrument, path]: discounted gains of mean 0, cash flows included, from date 0 to the paths' last.

        `alive` is [counterparty, date, path].
        """
        times = compiled.times[: len(paths.discount)]
        row = {name: k for k, name in enumerate(compiled.parties.counterparties)}
        strips = [(strip, [row[name] for name in strip.names], strip.upfronts(times)) for strip in self.strips]
        gains = np.empty((len(self), paths.discount.shape[-1]), dtype=np.float32)
        for tile in _tiles(gains):
            own = paths.take(tile.start, tile.stop)
            discount = own.discount.astype(float)
            factors = compiled.rate_factors(own).astype(float)
            parts = [self._run_off(*run, times, factors, discount, own) for run in self.runs]
            intensity = _by_name(compiled.hazards.simulated, own.intensity[-1])
            base = list(factors[-1, compiled.layout.factor_rows(compiled.layout.currencies[0])])
            for strip, names, upfronts in strips:
                living = alive[names, :, tile]
                marks = strip.marks(times[-1], base, intensity) * (living[:, -1:] * discount[-1])
                parts += list(marks + strip.flows(times, discount, living) - upfronts)
            gains[:, tile] = np.vstack(parts)
        return gains

    def _today(
        self,
        market: Market,
        factors: Mapping[str, Floats | float],
        fx: Mapping[str, Floats | float],
        equity: Mapping[str, Floats | float],
    ) -> Iterator[Floats]:
        """[maturity, path or 1] of each run."""
        for kind, underlying, maturities in self.runs:
            currency = self._currency(kind, underlying)
            bond = market.bonds(currency, 0.0, maturities, market.factors_of(currency, factors))
            moved = fx[currency] / self.market.spot(currency)
            start = self.market.bonds(currency, 0.0, maturities)
            if kind == BOND:
                yield start + moved * (bond - start)
            elif kind == FX_FORWARD:
                base = market.base_currency
                strike = start / self.market.bonds(base, 0.0, maturities)
                yield moved * bond - strike * market.bonds(base, 0.0, maturities, market.factors_of(base, factors))
            else:
                share = equity[underlying] * _kept(market, underlying, maturities)
                strike = _kept(self.market, underlying, maturities) / start
                yield moved * (share / self.market.equities[underlying].spot - strike * bond)

    def _run_off(
        self,
        kind: str,
        underlying: str,
        maturities: Floats,
        times: Floats,
        factors: Floats,
        discount: Floats,
        paths: Paths,
    ) -> Floats:
        """[maturity, path]. A bond is bought forward to the horizon; a forward is closed by its maturity."""
        market = self.market
        currency = self._currency(kind, underlying)
        own = market.currencies.index(currency)
        start = market.bonds(currency, 0.0, maturities)
        dates = np.searchsorted(times, maturities + SAME_TIME, side="right") - 1
        closed = np.minimum(times[dates], maturities)
        then = _by_name(list(market.rate_factors), factors[dates].swapaxes(0, 1))
        bond = market.bonds(currency, closed, maturities, market.factors_of(currency, then))
        moved = paths.fx[dates, own - 1].astype(float) / market.spot(currency) if own else 1.0
        if kind == BOND:
            gain = moved * (bond - start / market.bonds(currency, 0.0, closed))
            held = maturities > times[-1] + SAME_TIME
            return discount[dates] * gain * held[:, None]
        if kind == FX_FORWARD:
            base = market.base_currency
            strike = start / market.bonds(base, 0.0, maturities)
            gain = moved * bond - strike * market.bonds(base, closed, maturities, market.factors_of(base, then))
        else:
            price = paths.equity[dates, market.equity_names.index(underlying)].astype(float)
            share = price / market.equities[underlying].spot * _kept(market, underlying, maturities - closed)
            gain = moved * (share - _kept(market, underlying, maturities) / start * bond)
        return discount[dates] * gain * (dates > 0)[:, None]

    def _currency(self, kind: str, underlying: str) -> str:
        return self.market.equities[underlying].currency if kind == EQUITY_FORWARD else underlying


def _kept(market: Market, equity: str, terms: Floats) -> Floats:
    """[term, 1]: the part of the price that is not paid out as dividends."""
    return np.exp(-market.equities[equity].dividend_yield * terms)[:, None]


def _by_name(names: Sequence[str], rows: np.ndarray) -> dict[str, Floats]:
    return dict(zip(names, rows.astype(float), strict=True))


def _tiles(gains: np.ndarray) -> list[slice]:
    return [slice(first, first + _TILE_PATHS) for first in range(0, gains.shape[1] * bool(len(gains)), _TILE_PATHS)]
