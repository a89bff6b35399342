# xva calibrate job.yaml --out fit
# xva run fit/job.yaml --out fit/run
# The quotes are synthetic: prices under known parameters, with a little noise.
as_of: 2025-01-15
base_currency: EUR
trades: trades.csv
market:                           # what is fitted may be left out
  rates:
    EUR: {model: g2pp, zero_rates: {2Y: 0.02, 10Y: 0.026, 40Y: 0.028}}
    USD: {model: hull_white, zero_rates: {2Y: 0.042, 40Y: 0.04}}
  fx:
    USD: {spot: 0.9}
  credit:
    ACME: {model: curve, hazard_rates: 0.02, recovery: 0.4}
  correlations: [[rates2.EUR, rates.USD, 0.4], [rates.USD, fx.USD, 0.25]]
calibration:
  rates:
    EUR: {quotes: eur_swaptions.csv, tolerance: 1bp}
    USD: {quotes: usd_swaptions.csv}
  fx:
    USD: {quotes: usd_options.csv}
