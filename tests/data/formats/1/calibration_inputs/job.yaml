as_of: 2026-06-30
base_currency: EUR
trades: trades.csv
pathwise: false
simulation: {paths: 256, step: 6M}
market:
  rates:
    EUR: {model: hull_white, mean_reversion: 0.03, volatility: 0.008, zero_rates: 2%}
  equities:
    ACME: {currency: EUR, spot: 100}
  credit:
    AIRLINE: {model: curve, hazard_rates: 2%, recovery: 0.4}
calibration:
  local_volatility:
    ACME:
      quotes: quotes.csv
      training: {samples: 1024, paths: 8, steps: 12, hidden: [24], updates: 200, batch: 64, mode: sync}
