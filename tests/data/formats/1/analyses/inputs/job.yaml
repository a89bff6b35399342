as_of: '2026-06-30'
base_currency: EUR
trades: trades.csv
metrics: [exposure, cva, sensitivities, market_sensitivities, risk, cds_hedge, wrong_way, deep_xva]
simulation: {paths: '256', step: 6M, seed: '1'}
training:
  mode: sync
  hidden: ['4']
  updates: '8'
validation:
  twin:
    times: ['1']
    paths: '64'
    inner: '4'
risk:
  horizons: 6M
  var_level: '0.9'
  es_level: '0.9'
  paths: '256'
  nested: {paths: '256', inner: '2'}
deep_xva: {paths: '1024', fresh_paths: '1024', updates: '8'}
market:
  rates:
    EUR: {model: hull_white, mean_reversion: '0.03', volatility: '0.008', zero_rates: 2%}
  credit:
    AIRLINE: {model: cir, intensity: 6%, mean_reversion: '0.4', long_run: 8%, volatility: '0.12', recovery: '0.35'}
  correlations:
  - [credit.AIRLINE, rates.EUR, '-0.3']
