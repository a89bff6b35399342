"""Adjustments in continuous time for FX books at certain rates, by quadrature. It shares no code with the product."""

from itertools import pairwise

import numpy as np
from scipy.special import ndtr, ndtri

RATE = 0.02
FOREIGN_RATE = 0.035
SPOT = 1.0
VOLATILITY = 0.1
HAZARD = 0.03
BANK_HAZARD = 0.01
LOSS = 0.6
SPREAD = 0.005
JOB = {
    "base_currency": "EUR",
    "bank": "BANK",
    "trades": "trades.csv",
    "pathwise": False,
    "funding": {"borrow_spread": SPREAD, "lend_spread": SPREAD},
    "market": {
        "rates": {
            "EUR": {"model": "hull_white", "mean_reversion": 0.03, "volatility": 0, "zero_rates": RATE},
            "USD": {"model": "hull_white", "mean_reversion": 0.03, "volatility": 0, "zero_rates": FOREIGN_RATE},
        },
        "fx": {"USD": {"spot": SPOT, "volatility": VOLATILITY}},
        "credit": {
            "BANK": {"model": "curve", "hazard_rates": BANK_HAZARD, "recovery": 1 - LOSS},
            "A": {"model": "curve", "hazard_rates": HAZARD, "recovery": 1 - LOSS},
        },
    },
}
_NORMALS = np.linspace(-7, 7, 1401)
_DENSITY = np.exp(-(_NORMALS**2) / 2) / np.exp(-(_NORMALS**2) / 2).sum()


def forward(maturity, amount=1e7, deviations=0.0):
    """We buy `amount` of USD, or sell if that is negative, at a strike so many deviations above the forward."""
    strike = SPOT * np.exp((RATE - FOREIGN_RATE) * maturity + deviations * VOLATILITY * maturity**0.5)
    return {"maturity": maturity, "amount": amount, "strike": strike, "is_option": False}


def call(maturity, amount=1e7, deviations=0.0):
    return forward(maturity, amount, deviations) | {"is_option": True}


def row_of(trade, **columns):
    """The trade as the product reads it."""
    dollars = abs(trade["amount"])
    euros = abs(trade["amount"]) * trade["strike"]
    is_buying = trade["amount"] > 0 or trade["is_option"]
    first, second = ("buy", "sell") if is_buying else ("sell", "buy")
    row = {
        f"{first}_currency": "USD",
        f"{first}_amount": dollars,
        f"{second}_currency": "EUR",
        f"{second}_amount": euros,
    }
    if not trade["is_option"]:
        return row | {"product": "fx_forward", "maturity": trade["maturity"]} | columns
    position = "long" if trade["amount"] > 0 else "short"
    return row | {"product": "fx_option", "expiry": trade["maturity"], "position": position} | columns


def values(trades, times):
    """[time, normal]: the value of the trades that end after each time."""
    times = times[:, None]
    fx = SPOT * np.exp((RATE - FOREIGN_RATE - VOLATILITY**2 / 2) * times + VOLATILITY * np.sqrt(times) * _NORMALS)
    total = np.zeros_like(fx)
    for trade in trades:
        left = np.maximum(trade["maturity"] - times, 1e-12)
        bought = fx * np.exp(-FOREIGN_RATE * left)
        paid = trade["strike"] * np.exp(-RATE * left)
        if trade["is_option"]:
            deviation = VOLATILITY * np.sqrt(left)
            d = np.log(bought / paid) / deviation + deviation / 2
            bought = bought * ndtr(d)
            paid = paid * ndtr(d - deviation)
        total += trade["amount"] * (bought - paid) * (times < trade["maturity"])
    return total


def _nodes(trades):
    """Gauss-Legendre in the root of time, between one maturity and the next."""
    points, weights = np.polynomial.legendre.leggauss(24)
    edges = np.sqrt(np.unique([0, *(trade["maturity"] for trade in trades)]))
    roots = np.concatenate([low + (high - low) * (points + 1) / 2 for low, high in pairwise(edges)])
    return roots**2, np.concatenate([(high - low) * weights for low, high in pairwise(edges)]) * roots


def adjustments(trades, bank_hazard=BANK_HAZARD):
    times, weights = _nodes(trades)
    book = values(trades, times)
    positive, negative = (np.maximum(sign * book, 0) @ _DENSITY * np.exp(-RATE * times) * weights for sign in (1, -1))
    both_alive = np.exp(-(HAZARD + bank_hazard) * times)
    return {
        "cva": LOSS * HAZARD * np.exp(-HAZARD * times) @ positive,
        "dva": LOSS * bank_hazard * np.exp(-bank_hazard * times) @ negative,
        "fca": SPREAD * both_alive @ positive,
        "fba": SPREAD * both_alive @ negative,
    }


def eepe(trades):
    end = min(1.0, max(trade["maturity"] for trade in trades))
    middles = (np.arange(1000) + 0.5) / 1000 * end
    eves = [trade["maturity"] - 1e-9 for trade in trades if trade["maturity"] < end]
    times = np.sort(np.append(middles, eves))
    effective = np.maximum.accumulate(np.maximum(values(trades, times), 0) @ _DENSITY)
    return effective[np.isin(times, middles)].mean()


def peak_pfe(trades, level=0.95):
    times = np.concatenate([_nodes(trades)[0], [trade["maturity"] - 1e-9 for trade in trades]])
    book = values(trades, times)
    order = np.argsort(book, axis=1)
    beyond = _DENSITY[order].cumsum(axis=1) >= level
    return np.take_along_axis(book, order, axis=1)[np.arange(len(times)), beyond.argmax(axis=1)].max()


def mva(forwards, period=14 / 365, level=0.99):
    """The margin that we post covers a fall in the value of the net dollars over the period."""
    times, weights = _nodes(forwards)
    dollars = sum(t["amount"] * np.exp(-FOREIGN_RATE * t["maturity"]) * (times < t["maturity"]) for t in forwards)
    deviation = VOLATILITY * period**0.5
    fall = -np.expm1(-np.sign(dollars) * deviation * ndtri(level) - deviation**2 / 2)
    return SPREAD * (np.exp(-HAZARD * times) * SPOT * dollars * fall) @ weights


def kva(trade, steps, hurdle=0.1, level=0.975):
    """Of one forward, without funding. Default falls in the middle of one of `steps` short steps, and the capital
    horizon of a year must be a whole number of them. The losses over a horizon lie on a lattice of the FX rate's log.
    """
    dt = trade["maturity"] / steps
    logs = np.linspace(-1, 1, 241) * 6 * VOLATILITY * trade["maturity"] ** 0.5
    window = round(1 / dt)

    def moves(elapsed):
        mean = logs[:, None] + (RATE - FOREIGN_RATE - VOLATILITY**2 / 2) * elapsed
        density = np.exp(-((logs - mean) ** 2) / (2 * VOLATILITY**2 * elapsed))
        return density / density.sum(axis=1, keepdims=True)

    def loss(time):
        left = trade["maturity"] - time
        value = SPOT * np.exp(logs - FOREIGN_RATE * left) - trade["strike"] * np.exp(-RATE * left)
        return LOSS * np.maximum(trade["amount"] * value, 0)

    to_middle = [moves((k + 0.5) * dt) for k in range(window)]
    to_end = [moves((k + 1) * dt) for k in range(window)]
    alive = np.exp(-HAZARD * dt)
    cva, cost, capital = np.zeros((3, steps + 1, len(logs)))
    for i in reversed(range(steps)):
        cva[i] = (1 - alive) * np.exp(-RATE * dt / 2) * to_middle[0] @ loss((i + 0.5) * dt)
        cva[i] += alive * np.exp(-RATE * dt) * to_end[0] @ cva[i + 1]
        count = min(window, steps - i)
        outcomes = [np.exp(-RATE * (k + 0.5) * dt) * loss((i + k + 0.5) * dt) for k in range(count)]
        outcomes = np.concatenate([*outcomes, np.exp(-RATE * count * dt) * cva[i + count]])
        chances = [alive**k * (1 - alive) * to_middle[k] for k in range(count)]
        chances = np.hstack([*chances, alive**count * to_end[count - 1]])
        order = np.argsort(-outcomes)
        tail = np.diff(chances[:, order].cumsum(axis=1).clip(max=1 - level), prepend=0)
        ec = tail @ outcomes[order] / (1 - level) - cva[i]
        carried = alive * np.exp(-(RATE + hurdle) * dt) * to_end[0] @ (cost[i + 1] + hurdle * dt / 2 * capital[i + 1])
        capital[i] = np.maximum(ec, carried)
        cost[i] = carried + hurdle * dt / 2 * capital[i]
    return float(np.interp(0, logs, cost[0]))
