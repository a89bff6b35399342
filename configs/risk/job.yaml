# The starter book's CVA sensitivities, its risk over a month, and its hedges. The book and the market are invented.
as_of: 2026-06-30
base_currency: EUR
bank: BANK
trades: trades.csv
metrics: [exposure, cva, sensitivities, market_sensitivities, risk, cds_hedge]
simulation: {paths: 16384, seed: 1}

sensitivities: {method: partial}                 # or benchmark, smart, linear, network
risk: {horizons: [1M], modes: [run_on, run_off]}

market:
  rates:                                         # continuously compounded zero rates
    EUR: {model: hull_white, mean_reversion: 0.03, volatility: 0.008, zero_rates: {1Y: 2.0%, 5Y: 2.4%, 10Y: 2.8%}}
    USD: {model: hull_white, mean_reversion: 0.05, volatility: 0.011, zero_rates: {1Y: 3.9%, 5Y: 3.7%, 10Y: 4.0%}}
  fx:
    USD: {spot: 0.88, volatility: 0.09}          # EUR per USD
  credit:
    BANK: {model: curve, hazard_rates: 0.8%, recovery: 0.4}
    AIRLINE: {model: cir, intensity: 2.5%, mean_reversion: 0.4, long_run: 3.5%, volatility: 0.12, recovery: 0.35}
    UTILITY: {model: curve, hazard_rates: {2Y: 0.8%, 10Y: 1.5%}, recovery: 0.4}
  correlations:                                  # pairs not listed are 0
    - [rates.EUR, rates.USD, 0.6]
    - [rates.USD, fx.USD, 0.2]
    - [credit.AIRLINE, fx.USD, 0.3]
