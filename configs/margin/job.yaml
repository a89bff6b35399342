# The starter's trades under initial margin: xva run job.yaml --out run
as_of: 2026-06-30
base_currency: EUR
bank: BANK
trades: trades.csv
metrics: [exposure, cva, mva]
simulation: {paths: 8192, seed: 1}

netting_sets:
  UTILITY:
    csa: {mpor_days: 14, mpor_flows: unpaid, initial_margin: {}}
  AIRLINE:
    csa:
      threshold_receive: 100000
      mpor_flows: unpaid
      initial_margin: {received_level: 0.95, posted_level: 0.99, threshold: 50000}
margin:
  compare: [gaussian, johnson_moments, johnson_percentiles, schedule]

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
