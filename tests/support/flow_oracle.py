"""A float64 pricer for dated books, flow by flow, with no netting or interpolation. It shares the schedules."""

import numpy as np

from xva_cluster._jobs.stages.context import BookCompiler
from xva_cluster._xva.exposure.simulator import Simulator
from xva_cluster._xva.pricing.context import ValuationContext
from xva_cluster._xva.simulation.counters import Purpose

_SAME = 1e-8
_FLOWS_AT_ONCE = 64


def set_values(loaded, netting_set, dates, paths):
    """[date, path]: the set's value on the job's first paths."""
    sets = range(position := loaded.book.parties.netting_sets.index(netting_set), position + 1)
    compiled = BookCompiler.of(loaded).compiled(sets)
    market = loaded.market
    flows = loaded.trades.rows.take(loaded.book.trades_in(sets)).contracts(market).flows
    state = Simulator(compiled).state(0, paths, Purpose.TRAINING, max(dates))
    cells = state.transpose(1, 2, 0, 3).reshape(-1, state.shape[0] * state.shape[3])[:, :paths]
    values = np.zeros((len(dates), paths))
    for total, date in zip(values, dates, strict=True):
        view = ValuationContext(market, compiled.times, compiled.layout, date, False)
        now = cells[date * compiled.layout.rows :]
        for row, currency in enumerate(market.currencies):
            own = flows[(flows.currency == row) & (flows.payment > view.time + _SAME)]
            fx = np.exp(now[compiled.layout.log_discount + row].astype(float)) if row else 1.0
            for first in range(0, len(own), _FLOWS_AT_ONCE):
                some = own[first : first + _FLOWS_AT_ONCE]
                total += fx * (some.amount @ np.exp(_log_values(view, currency, some, now[row].astype(float), cells)))
    return values


def _log_values(view, currency, flows, factor, cells):
    model = view.market.rates[currency]
    (process,) = model.factors
    time = view.time

    def log_bond(start, maturity, x):
        level, (loading,) = model.log_bond(start, maturity)
        return level[:, None] - loading[:, None] * x

    def read(forms):
        return forms.offset[:, None] + np.einsum("fk,fkp->fp", forms.coefficients, cells[forms.cells])

    logs = log_bond(time, flows.payment, factor)
    has_fixed = flows.fixing < time - _SAME
    if len(own := flows[chosen := flows.floating & ~flows.compounded]):
        # Given today, x at the fixing is normal under the payment date's measure.
        left = np.maximum(own.fixing - time, 0)
        variance = process.variance(time, time + left)
        drift = (model.volatility * process.loading(time, time + left)) ** 2 / 2
        drift += variance * process.loading(own.fixing, own.payment)
        known = read(view.factors_at(currency, np.minimum(own.fixing, time))[0])
        mean = known * np.exp(-model.mean_reversion * left)[:, None] - drift[:, None]
        slope = process.loading(own.fixing, own.end) - process.loading(own.fixing, own.start)
        logs[chosen] += log_bond(own.fixing, own.start, mean) - log_bond(own.fixing, own.end, mean)
        logs[chosen] += (slope**2 * variance / 2)[:, None]
    if len(own := flows[flows.compounded]):
        assert np.allclose(own.end, own.payment)
        logs[flows.compounded] = log_bond(time, np.maximum(own.start, time), factor)
    if len(own := flows[chosen := flows.compounded & has_fixed]):
        logs[chosen] += read(view.rate_integral(currency, own.start, np.full(len(own), time)))
    return logs
