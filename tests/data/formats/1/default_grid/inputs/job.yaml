as_of: '2026-06-30'
base_currency: EUR
bank: BANK
trades: trades.csv
metrics: [exposure, cva, dva, fca, basel]
funding: {borrow_spread: '0.005'}
simulation: {paths: '256'}
training: {learner: linear}
validation:
  twin:
    times: []
market:
  rates:
    EUR: {model: hull_white, mean_reversion: '0.03', volatility: '0.008', zero_rates: '0.02'}
    USD: {model: hull_white, mean_reversion: '0.05', volatility: '0.01', zero_rates: '0.035'}
  fx:
    USD: {spot: '1.0', volatility: '0.1'}
  credit:
    BANK: {model: curve, hazard_rates: '0.01', recovery: '0.4'}
    A: {model: curve, hazard_rates: '0.02', recovery: '0.4'}
netting_sets:
  A: {counterparty: A}
  A_CSA:
    counterparty: A
    csa: {threshold_receive: '20000', mta_receive: '5000'}
