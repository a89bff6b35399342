as_of: 2025-01-15
base_currency: EUR
trades: trades.csv
pathwise: false
tables: {curves: curves.csv, spots: spots.csv, credit: credit.csv, csas: csas.csv}
market:
  rates:
    EUR: {model: hull_white, mean_reversion: 0.03, volatility: 0.008}
    USD: {model: hull_white, mean_reversion: 0.03, volatility: 0.01}
