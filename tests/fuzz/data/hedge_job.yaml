# With no dates, and the settings of the hedges written out.
base_currency: EUR
trades: trades.csv
metrics: [cva, market_sensitivities, risk, cds_hedge]
simulation: {paths: 1024, horizon: 4, steps: 16}
instruments: {bonds: [1Y, 5Y], forwards: [1Y], cds: [1Y, 5Y], names: [A], cds_loss: 60%}
risk: {horizons: [1M, 0.25], nested: {inner: 4}}
cds_hedge: {spread: 1%, maturity: 3Y, counterparties: {A: {payout: 60%}}}
market:
  rates:
    EUR: {model: hull_white, mean_reversion: 0.03, volatility: 0.008, zero_rates: {1: 2%, 5: 2.4%}}
    USD: {model: hull_white, mean_reversion: 0.05, volatility: 0.011, zero_rates: {1: 4%, 5: 4%}}
  fx:
    USD: {spot: 0.92, volatility: 0.1}
  credit:
    A: {model: curve, hazard_rates: {1: 1%, 5: 2%}, recovery: 0.4}
