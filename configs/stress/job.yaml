# The starter book under the standard stress scenarios and four more. The book and the market are invented.
as_of: 2026-06-30
base_currency: EUR
bank: BANK
trades: trades.csv
metrics: [exposure, cva, dva]
pathwise: false
simulation: {paths: 16384, seed: 1}

market:
  rates:
    EUR: {model: hull_white, mean_reversion: 0.03, volatility: 0.008, zero_rates: {1Y: 2.0%, 5Y: 2.4%, 10Y: 2.8%}}
    USD: {model: hull_white, mean_reversion: 0.05, volatility: 0.011, zero_rates: {1Y: 3.9%, 5Y: 3.7%, 10Y: 4.0%}}
  fx:
    USD: {spot: 0.88, volatility: 0.09}
  credit:
    BANK: {model: curve, hazard_rates: 0.8%, recovery: 0.4}
    AIRLINE: {model: cir, intensity: 2.5%, mean_reversion: 0.4, long_run: 3.5%, volatility: 0.12, recovery: 0.35}
    UTILITY: {model: curve, hazard_rates: {2Y: 0.8%, 10Y: 1.5%}, recovery: 0.4}
  correlations:
    - [rates.EUR, rates.USD, 0.6]
    - [rates.USD, fx.USD, 0.2]
    - [credit.AIRLINE, fx.USD, 0.3]

scenarios:
  standard: all
  eur_long_end:
    shift: {market.rates.EUR.zero_rates.10Y: 50bp}
  wrong_way:
    shift: {market.correlations.credit.AIRLINE.fx.USD: 0.4}
  airline_downgrade:
    scale: {market.credit.AIRLINE.spread: 2}
  airline_fails:
    scale: {market.fx.USD.spot: 1.15}
    default: [AIRLINE]
