"""Zero bonds, forwards and CDS: what market sensitivities are taken to, and what hedges are made of.

Values are in base currency per unit of notional, the notional being counted in base currency at today's spot. With X
the FX rate and S the equity over today's, P a zero bond in its own currency and K a strike over today's spot:
    bond            P0 + X (P - P0), as it is funded in its own currency
    fx_forward      X P - K P_base
    equity_forward  X (S exp(-dividend_yield T) - K P)

The bonds, FX forwards and CDS are the market instruments of Crépey et al. 2024, section 3.1.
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
    """A list of hedging instruments: bonds, then forwards, then CDS, each by underlying and maturity."""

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
        """Build the instruments. Each mapping gives the maturities, in years, by currency, equity or name."""
        runs = [
            (kind, underlying, np.asarray(times, dtype=float))
            for kind, maturities in ((BOND, bonds), (FX_FORWARD, fx_forwards), (EQUITY_FORWARD, equity_forwards))
            for underlying, times in (maturities or {}).items()
            if np.size(times)
        ]
        drivers = drivers_of(market, cds or {})
        by_maturities = defaultdict(list)
        for name, times in (cds or {}).items():
            by_maturities[tuple(np.asarray(times, dtype=float))].append(drivers[name])
        strips = [
            CdsStrip.of(market, members, np.array(times), cds_loss) for times, members in by_maturities.items() if times
        ]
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
        """Return today's values in a bumped market, [instrument]. Its rate `factors` may start away from 0."""
        base = market.factors_of(market.base_currency, factors or {})
        cds = [strip.values(market, base, range(len(strip.names))).ravel() for strip in self.strips]
        return np.concatenate([self.values_before_cds(market, factors), *cds])

    def values_before_cds(self, market: Market, factors: Mapping[str, float] | None = None) -> Floats:
        """Return the first part of `values`: those of the bonds and forwards."""
        fx = {currency: market.spot(currency) for currency in market.currencies}
        equity = {name: stock.spot for name, stock in market.equities.items()}
        return np.concatenate([np.zeros(0), *(run[:, 0] for run in self._today(market, factors or {}, fx, equity))])

    def run_on_gains(
        self, factors: np.ndarray, fx: np.ndarray, equity: np.ndarray, intensity: Mapping[str, np.ndarray]
    ) -> np.ndarray:
        """Return the change in each value when these factors are taken as today's, [instrument, path].

        This is the delta Z of Crépey et al. 2024, eq. (19).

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
            levels = {name: level[tile] for name, level in intensity.items()}
            base = market.factors_of(market.base_currency, starts)
            values += [marks for strip in self.strips for marks in strip.marks(0.0, base, levels)]
            gains[:, tile] = np.vstack(values) - today
        return gains

    def run_off_gains(self, compiled: CompiledBook, paths: Paths, alive: np.ndarray) -> np.ndarray:
        """Return the discounted gains from date 0 to the paths' last date, [instrument, path].

        They include cash flows and have a mean of 0. They are the delta Z + CF of Crépey et al. 2024, eq. (15). `alive`
        is [counterparty, date, path].
        """
        times = compiled.times[: len(paths.discount)]
        row = {name: k for k, name in enumerate(compiled.parties.counterparties)}
        strips = [(strip, [row[name] for name in strip.names], strip.upfronts(times)) for strip in self.strips]
        gains = np.empty((len(self), paths.discount.shape[-1]), dtype=np.float32)
        for tile in _tiles(gains):
            tile_paths = paths.take(tile.start, tile.stop)
            discount = tile_paths.discount.astype(float)
            factors = compiled.rate_factors(tile_paths).astype(float)
            rows = [self._run_off(*run, times, factors, discount, tile_paths) for run in self.runs]
            intensity = _by_name(compiled.hazards.simulated, tile_paths.intensity[-1])
            base = list(factors[-1, compiled.layout.factor_rows(compiled.layout.currencies[0])])
            for strip, names, upfronts in strips:
                living = alive[names, :, tile]
                marks = strip.marks(times[-1], base, intensity) * (living[:, -1:] * discount[-1])
                rows += list(marks + strip.flows(times, discount, living) - upfronts)
            gains[:, tile] = np.vstack(rows)
        return gains

    def _today(
        self,
        market: Market,
        factors: Mapping[str, Floats | float],
        fx: Mapping[str, Floats | float],
        equity: Mapping[str, Floats | float],
    ) -> Iterator[Floats]:
        """Yield the values at time 0 for each kind and underlying but the CDS, [maturity, path or 1]."""
        for kind, underlying, maturities in self.runs:
            currency = self._currency(kind, underlying)
            bond = market.bonds(currency, 0.0, maturities, market.factors_of(currency, factors))
            fx_ratio = fx[currency] / self.market.spot(currency)
            start = self.market.bonds(currency, 0.0, maturities)
            if kind == BOND:
                yield start + fx_ratio * (bond - start)
            elif kind == FX_FORWARD:
                base = market.base_currency
                strike = start / self.market.bonds(base, 0.0, maturities)
                yield fx_ratio * bond - strike * market.bonds(base, 0.0, maturities, market.factors_of(base, factors))
            else:
                share = equity[underlying] * _dividend_discount(market, underlying, maturities)
                strike = _dividend_discount(self.market, underlying, maturities) / start
                yield fx_ratio * (share / self.market.equities[underlying].spot - strike * bond)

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
        """Return the discounted gains of one kind of instrument on one underlying, [maturity, path].

        A bond is bought forward to the horizon. A forward is closed at the last grid date up to its maturity.
        """
        market = self.market
        currency = self._currency(kind, underlying)
        currency_index = market.currencies.index(currency)
        start = market.bonds(currency, 0.0, maturities)
        dates = np.searchsorted(times, maturities + SAME_TIME, side="right") - 1
        closed = np.minimum(times[dates], maturities)
        at_close = _by_name(list(market.rate_factors), factors[dates].swapaxes(0, 1))
        bond = market.bonds(currency, closed, maturities, market.factors_of(currency, at_close))
        fx_ratio = paths.fx[dates, currency_index - 1].astype(float) / market.spot(currency) if currency_index else 1.0
        if kind == BOND:
            gain = fx_ratio * (bond - start / market.bonds(currency, 0.0, closed))
            held = maturities > times[-1] + SAME_TIME
            return discount[dates] * gain * held[:, None]
        if kind == FX_FORWARD:
            base = market.base_currency
            strike = start / market.bonds(base, 0.0, maturities)
            gain = fx_ratio * bond - strike * market.bonds(base, closed, maturities, market.factors_of(base, at_close))
        else:
            price = paths.equity[dates, market.equity_names.index(underlying)].astype(float)
            share = (
                price / market.equities[underlying].spot * _dividend_discount(market, underlying, maturities - closed)
            )
            gain = fx_ratio * (share - _dividend_discount(market, underlying, maturities) / start * bond)
        return discount[dates] * gain * (dates > 0)[:, None]

    def _currency(self, kind: str, underlying: str) -> str:
        return self.market.equities[underlying].currency if kind == EQUITY_FORWARD else underlying


def _dividend_discount(market: Market, equity: str, terms: Floats) -> Floats:
    """Return the share of an equity's price that is not paid out as dividends over each term, [term, 1]."""
    return np.exp(-market.equities[equity].dividend_yield * terms)[:, None]


def _by_name(names: Sequence[str], rows: np.ndarray) -> dict[str, Floats]:
    return dict(zip(names, rows.astype(float), strict=True))


def _tiles(gains: np.ndarray) -> list[slice]:
    if not len(gains):
        return []
    return [slice(first, first + _TILE_PATHS) for first in range(0, gains.shape[1], _TILE_PATHS)]
