# 500 dated swaps in 10 currencies with 8 counterparties. The book and the market are invented.
as_of: 2026-06-30
base_currency: EUR
bank: BANK
trades: trades.csv
metrics: [exposure, cva, fva, kva]
simulation: {paths: 16384, seed: 1}

market:
  rates:
    EUR: {model: hull_white, mean_reversion: 0.03, volatility: 0.0075, zero_rates: {1Y: 2.0%, 5Y: 2.4%, 10Y: 2.8%}}
    USD: {model: hull_white, mean_reversion: 0.04, volatility: 0.01, zero_rates: {1Y: 3.9%, 5Y: 3.7%, 10Y: 4.0%}}
    GBP: {model: hull_white, mean_reversion: 0.03, volatility: 0.0095, zero_rates: {1Y: 3.9%, 5Y: 3.9%, 10Y: 4.2%}}
    JPY: {model: hull_white, mean_reversion: 0.02, volatility: 0.0045, zero_rates: {1Y: 0.7%, 5Y: 1.1%, 10Y: 1.5%}}
    CHF: {model: hull_white, mean_reversion: 0.03, volatility: 0.0055, zero_rates: {1Y: -0.1%, 5Y: 0.2%, 10Y: 0.6%}}
    CAD: {model: hull_white, mean_reversion: 0.04, volatility: 0.009, zero_rates: {1Y: 2.5%, 5Y: 2.7%, 10Y: 3.1%}}
    AUD: {model: hull_white, mean_reversion: 0.05, volatility: 0.0095, zero_rates: {1Y: 3.5%, 5Y: 3.8%, 10Y: 4.3%}}
    SEK: {model: hull_white, mean_reversion: 0.04, volatility: 0.008, zero_rates: {1Y: 1.9%, 5Y: 2.4%, 10Y: 2.8%}}
    NOK: {model: hull_white, mean_reversion: 0.05, volatility: 0.0085, zero_rates: {1Y: 4.0%, 5Y: 3.8%, 10Y: 3.9%}}
    NZD: {model: hull_white, mean_reversion: 0.05, volatility: 0.0095, zero_rates: {1Y: 3.0%, 5Y: 3.6%, 10Y: 4.1%}}
  fx:
    USD: {spot: 0.88, volatility: 0.085}
    GBP: {spot: 1.16, volatility: 0.065}
    JPY: {spot: 0.0058, volatility: 0.11}
    CHF: {spot: 1.07, volatility: 0.055}
    CAD: {spot: 0.63, volatility: 0.08}
    AUD: {spot: 0.57, volatility: 0.09}
    SEK: {spot: 0.091, volatility: 0.07}
    NOK: {spot: 0.085, volatility: 0.09}
    NZD: {spot: 0.51, volatility: 0.095}
  credit:
    BANK: {model: cir, intensity: 1.0%, mean_reversion: 0.4, long_run: 1.2%, volatility: 0.06, recovery: 0.4}
    AIRLINE: {model: cir, intensity: 3.0%, mean_reversion: 0.4, long_run: 3.9%, volatility: 0.14, recovery: 0.35}
    CARMAKER: {model: cir, intensity: 1.8%, mean_reversion: 0.4, long_run: 2.3%, volatility: 0.1, recovery: 0.4}
    INSURER: {model: cir, intensity: 0.8%, mean_reversion: 0.4, long_run: 1.0%, volatility: 0.06, recovery: 0.4}
    MINER: {model: cir, intensity: 2.5%, mean_reversion: 0.4, long_run: 3.2%, volatility: 0.13, recovery: 0.35}
    PENSION_FUND: {model: curve, hazard_rates: {2Y: 0.5%, 10Y: 0.75%}, recovery: 0.5}
    RETAILER: {model: cir, intensity: 3.5%, mean_reversion: 0.4, long_run: 4.6%, volatility: 0.15, recovery: 0.3}
    TELECOM: {model: cir, intensity: 1.5%, mean_reversion: 0.4, long_run: 1.9%, volatility: 0.09, recovery: 0.4}
    UTILITY: {model: curve, hazard_rates: {2Y: 1.0%, 10Y: 1.50%}, recovery: 0.45}
  correlations:
    - [rates.EUR, rates.USD, 0.60]
    - [rates.EUR, rates.GBP, 0.60]
    - [rates.EUR, rates.JPY, 0.28]
    - [rates.EUR, rates.CHF, 0.52]
    - [rates.EUR, rates.CAD, 0.56]
    - [rates.EUR, rates.AUD, 0.48]
    - [rates.EUR, rates.SEK, 0.56]
    - [rates.EUR, rates.NOK, 0.48]
    - [rates.EUR, rates.NZD, 0.44]
    - [rates.USD, rates.GBP, 0.56]
    - [rates.USD, rates.JPY, 0.26]
    - [rates.USD, rates.CHF, 0.49]
    - [rates.USD, rates.CAD, 0.52]
    - [rates.USD, rates.AUD, 0.45]
    - [rates.USD, rates.SEK, 0.52]
    - [rates.USD, rates.NOK, 0.45]
    - [rates.USD, rates.NZD, 0.41]
    - [rates.GBP, rates.JPY, 0.26]
    - [rates.GBP, rates.CHF, 0.49]
    - [rates.GBP, rates.CAD, 0.52]
    - [rates.GBP, rates.AUD, 0.45]
    - [rates.GBP, rates.SEK, 0.52]
    - [rates.GBP, rates.NOK, 0.45]
    - [rates.GBP, rates.NZD, 0.41]
    - [rates.JPY, rates.CHF, 0.23]
    - [rates.JPY, rates.CAD, 0.24]
    - [rates.JPY, rates.AUD, 0.21]
    - [rates.JPY, rates.SEK, 0.24]
    - [rates.JPY, rates.NOK, 0.21]
    - [rates.JPY, rates.NZD, 0.19]
    - [rates.CHF, rates.CAD, 0.45]
    - [rates.CHF, rates.AUD, 0.39]
    - [rates.CHF, rates.SEK, 0.45]
    - [rates.CHF, rates.NOK, 0.39]
    - [rates.CHF, rates.NZD, 0.36]
    - [rates.CAD, rates.AUD, 0.42]
    - [rates.CAD, rates.SEK, 0.49]
    - [rates.CAD, rates.NOK, 0.42]
    - [rates.CAD, rates.NZD, 0.39]
    - [rates.AUD, rates.SEK, 0.42]
    - [rates.AUD, rates.NOK, 0.36]
    - [rates.AUD, rates.NZD, 0.33]
    - [rates.SEK, rates.NOK, 0.42]
    - [rates.SEK, rates.NZD, 0.39]
    - [rates.NOK, rates.NZD, 0.33]
    - [fx.USD, fx.CAD, 0.6]
    - [fx.AUD, fx.NZD, 0.75]
    - [fx.SEK, fx.NOK, 0.55]
    - [fx.JPY, fx.CHF, 0.35]
    - [rates.USD, fx.USD, 0.2]
    - [rates.GBP, fx.GBP, 0.2]
    - [credit.AIRLINE, fx.USD, 0.25]
    - [credit.RETAILER, rates.EUR, -0.2]
