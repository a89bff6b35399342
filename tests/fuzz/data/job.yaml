# A light job whose market serves trades.yaml and the portfolios under tests/data/ore.
as_of: 2025-01-15
base_currency: EUR
bank: BANK
trades: trades.csv
pricers: pricers.txt
market:
  rates:
    EUR: {model: hull_white, mean_reversion: 0.03, volatility: 0.008, zero_rates: {1Y: 2%, 10Y: 2.8%}}
    USD: {model: hull_white, mean_reversion: 0.05, volatility: 0.011, zero_rates: 4%}
    GBP: {model: g2pp, mean_reversion_1: 0.6, volatility_1: 0.01, mean_reversion_2: 0.05, volatility_2: 0.008,
          correlation: -0.7, zero_rates: 4%}
  fx: {USD: {spot: 0.92, volatility: 0.1}, GBP: {spot: 1.16, volatility: 0.07}}
  equities:
    ACME: {currency: USD, spot: 100, volatility: 25%, dividend_yield: 2%}
    BETA: {currency: USD, spot: 98, volatility: 30%}
  credit:
    BANK: {model: curve, hazard_rates: 1%, recovery: 0.4}
    A: {model: curve, hazard_rates: 1%, recovery: 0.4}
    CP_A: {model: curve, hazard_rates: 2%, recovery: 0.4}
    CP_B: {model: curve, hazard_rates: 3%, recovery: 0.4}
