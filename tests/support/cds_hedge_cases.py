"""One equity trade against one name, as a job and as a plain simulation that shares no code with the product."""

import numpy as np
from scipy.special import ndtr

from tests.support.jobs import write_job

HEADER = "trade_id,counterparty,product,equity,quantity,strike,expiry,maturity,position,option_type"
TRADES = {
    "call": "equity_option,X,1,100,1,,long,call",
    "put": "equity_option,X,1,100,1,,long,put",
    "forward": "equity_forward,X,1,100,,1,long,",
}
JOB = {
    "base_currency": "EUR",
    "trades": "trades.csv",
    "metrics": ["cds_hedge"],
    "simulation": {"paths": 8192, "horizon": 1, "steps": 52},
    "valuation": {"flows_on_date": "include"},  # a default in the last step loses the payoff
    "training": {"mode": "sync"},
    "validation": {"twin": {"times": []}},
    "market": {
        "rates": {"EUR": {"model": "hull_white", "mean_reversion": 0.1, "volatility": 0, "zero_rates": 0}},
        "equities": {"X": {"currency": "EUR", "spot": 100, "volatility": 0.2}},
        "credit": {"A": {"model": "curve", "hazard_rates": 0.5, "recovery": 0}},
    },
}
CIR = {"model": "cir", "intensity": 0.3, "mean_reversion": 0.5, "long_run": 0.3, "volatility": 0.9, "recovery": 0}


def equity_job(folder, kind="call", names="A", **changes):
    return write_job(folder, [f"{name}1,{name},{TRADES[kind]}" for name in names], HEADER, JOB, **changes)


def call(spot, deviation):
    d = np.log(spot / 100) / max(deviation, 1e-9) + deviation / 2
    return spot * ndtr(d) - 100 * ndtr(d - deviation)


def estimate(samples):
    return samples.mean(), samples.std() / np.sqrt(len(samples))


def flat_errors(kind, volatility, steps, paths, late_spot=False):
    """Unhedged and hedged errors, and who defaulted, at a hazard of 0.5 with the exact CVA and drawn defaults.

    With `late_spot`, the position of a step is set from the spot at its end, which no trader can know.
    """
    rng = np.random.default_rng(1)
    times = np.linspace(0, 1, steps + 1)
    spot = np.full(paths, 100.0)
    default = rng.exponential(2, paths)

    def exposure_and_cva(k):
        if kind == "forward":
            chances = -np.diff(np.exp(-0.5 * (times[k:] - times[k])))
            spots = np.linspace(spot.min() - 1, spot.max() + 1, 2001)
            terms = (
                p * call(spots, volatility * np.sqrt(t - times[k]))
                for p, t in zip(chances, times[k + 1 :], strict=True)
            )
            return np.maximum(spot - 100, 0), np.interp(spot, spots, sum(terms, 0 * spots))
        value = call(spot, volatility * np.sqrt(1 - times[k])) - (kind == "put") * (spot - 100)
        return value, value * -np.expm1(-0.5 * (1 - times[k]))

    exposure, cva = exposure_and_cva(0)
    unhedged = -cva
    gains = 0
    for k in range(steps):
        held = exposure - cva
        spot *= np.exp(volatility * rng.normal(size=paths) / np.sqrt(steps) - volatility**2 / steps / 2)
        exposure, cva = exposure_and_cva(k + 1)
        dies = (times[k] < default) & (default <= times[k + 1])
        alive_for = np.clip(default - times[k], 0, 1 / steps)
        unhedged = unhedged + dies * exposure
        gains += (exposure - cva if late_spot else held) * (dies - 0.5 * alive_for)
    return unhedged, unhedged - gains, default <= 1


def cir_errors(rho, steps, paths, substeps=8):
    """For the call against CIR, with a CDS that has no premium and so is worth 1 - Q.

    Gives the errors unhedged, hedged, and hedged for the jump alone. The CVA is to first order in rho.
    """
    rng = np.random.default_rng(2)
    speed = 0.5
    level = 0.3
    s = 0.9
    dt = 1 / steps / substeps
    spot = np.full(paths, 100.0)
    intensity = np.full(paths, 0.3)
    budget = rng.exponential(size=paths)

    def survival(intensity, term):
        g = np.sqrt(speed**2 + 2 * s**2)
        m = 2 * g + (speed + g) * np.expm1(g * term)
        log_a = 2 * speed * level / s**2 * (np.log(2 * g / m) + (speed + g) * term / 2)
        return np.exp(log_a - 2 * np.expm1(g * term) / m * intensity), 2 * np.expm1(g * term) / m, log_a

    def cva(spot, intensity, term):
        q, _, log_a = survival(intensity, term)
        tilt = rho * 0.2 * s * np.sqrt(0.9 * intensity + 0.1 * level) * log_a / (speed * level)
        return call(spot, 0.2 * np.sqrt(term)) - q * call(spot * np.exp(tilt), 0.2 * np.sqrt(term))

    loss = np.zeros(paths)
    gains = np.zeros((2, paths))
    for k in range(steps):
        term = 1 - k / steps
        alive = budget > 0
        now = np.maximum(intensity, 0)
        q, d, _ = survival(now, term)
        own = cva(spot, now, term)
        shortfall = call(spot, 0.2 * np.sqrt(term)) - own
        moves = s * np.sqrt(now) * d * q
        loading = (cva(spot * (1 + 1e-4 * rho * 0.2), now + 1e-4 * s * np.sqrt(now), term) - own) / 1e-4
        rate = -np.log(survival(now, 1 / steps)[0]) * steps
        held = np.stack([(rate * q * shortfall + moves * loading) / (rate * q**2 + moves**2), shortfall / q])
        for first, second in rng.normal(size=(substeps, 2, paths)) * np.sqrt(dt):
            before = np.maximum(intensity, 0)
            spot *= np.exp(0.2 * first - 0.02 * dt)
            intensity += speed * (level - before) * dt + s * np.sqrt(before) * (
                rho * first + np.sqrt(1 - rho**2) * second
            )
            budget -= (before + np.maximum(intensity, 0)) * dt / 2
        later = max(term - 1 / steps, 0)
        loss += (alive & (budget <= 0)) * call(spot, 0.2 * np.sqrt(later))
        gains += alive * held * (q - (budget > 0) * survival(np.maximum(intensity, 0), later)[0])
    return loss - loss.mean(), *(loss - loss.mean() - gains)


def cir_position(rho, paths, steps=52):
    """Today's position in the same case and its error, with the CVA and the CDS bumped and simulated again."""
    rng = np.random.default_rng(3)
    dt = 1 / steps
    s = 0.9 * np.sqrt(0.3)
    bump = np.array([[0], [0.1], [-0.1]])
    spot = 100 * np.exp(bump * rho * 0.2)
    intensity = 0.3 + bump * s
    hazard = 0
    for _ in range(steps):
        first, second = rng.normal(size=(2, paths)) * np.sqrt(dt)
        before = np.maximum(intensity, 0)
        spot = spot * np.exp(0.2 * first - 0.02 * dt)
        noise = rho * first + np.sqrt(1 - rho**2) * second
        intensity = intensity + 0.5 * (0.3 - before) * dt + 0.9 * np.sqrt(before) * noise
        hazard = hazard + (before + np.maximum(intensity, 0)) * dt / 2
    q, q_up, q_down = np.exp(-hazard).mean(axis=1)
    cva, up, down = -np.expm1(-hazard) * np.maximum(spot - 100, 0)
    moves = (q_down - q_up) / 0.2
    return estimate((0.3 * q * (call(100, 0.2) - cva) + moves * (up - down) / 0.2) / (0.3 * q**2 + moves**2))
