as_of: '2026-06-30'
base_currency: EUR
bank: BANK
trades: trades.csv
fixings: fixings.csv
pricers: pricers.py
metrics: [exposure, cva, dva, fca, fba, fva, mva, kva, basel, allocation]
simulation: {paths: '256', step: 6M, seed: '1', default_scenarios: '2'}
valuation:
  paths: '1024'
  design_points: '16'
  products: {max_call: network, min_put: bsde}
funding: {borrow_spread: 0.5%, lend_spread: 0.2%}
capital: {level: '0.9'}
training:
  mode: sync
  hidden: ['4']
  updates: '8'
  quantile: level_grid
margin:
  paths: '256'
  hidden: ['4']
  compare: [gaussian, johnson_moments, johnson_percentiles, schedule]
validation:
  twin:
    times: ['1']
    paths: '64'
    inner: '4'
  nested:
    times: ['1']
    paths: '16'
    inner: '16'
  margin:
    times: ['1']
    paths: '16'
    inner: '128'
netting_sets:
  UTILITY:
    csa:
      threshold_receive: '10000'
      initial_margin: {received_level: '0.95', posted_level: '0.95'}
scenarios:
  rates_up:
    shift: {market.rates.*.curve: 100bp}
market:
  rates:
    EUR:
      model: hull_white
      mean_reversion: '0.03'
      volatility: '0.008'
      zero_rates: {1Y: 2.0%, 5Y: 2.4%}
    USD: {model: g2pp, mean_reversion_1: '0.6', volatility_1: '0.01', mean_reversion_2: '0.05', volatility_2: '0.008', correlation: '-0.7',
      zero_rates: 4%}
  fx:
    USD: {spot: '0.88', volatility: '0.09'}
  equities:
    ACME: {currency: EUR, spot: '100', volatility: 22%}
    BETA: {currency: EUR, spot: '98', volatility: 30%}
  credit:
    BANK: {model: curve, hazard_rates: 0.8%, recovery: '0.4'}
    AIRLINE: {model: cir, intensity: 6%, mean_reversion: '0.4', long_run: 8%, volatility: '0.12', recovery: '0.35'}
    UTILITY: {model: curve, hazard_rates: 2%, recovery: '0.4'}
  correlations:
  - [credit.AIRLINE, fx.USD, '0.3']
  - [equity.ACME, equity.BETA, '0.5']
