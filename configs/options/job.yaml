# Bermudan, digital and basket options under G2++, with wrong-way risk. The book and the market are invented.
as_of: 2026-06-30
base_currency: EUR
trades: trades.csv
metrics: [exposure, cva, wrong_way, deep_xva]
pathwise: false
simulation: {paths: 16384, seed: 1}
valuation:
  paths: 16384
  products: {max_call: network}                  # or regression, gaussian_process, bsde
wrong_way: {method: [simulation, drift]}
deep_xva: {netting_set: FUND}

market:
  rates:
    EUR: {model: g2pp, mean_reversion_1: 0.6, volatility_1: 0.01, mean_reversion_2: 0.05, volatility_2: 0.008,
          correlation: -0.7, zero_rates: {1Y: 3.0%, 10Y: 3.2%}}
  equities:
    ACME: {currency: EUR, spot: 100, volatility: 22%, dividend_yield: 1%}
    BETA: {currency: EUR, spot: 98, volatility: 30%}
  credit:                                        # FUND is a CIR process, shifted to fit its curve
    FUND: {model: cir, intensity: 2%, mean_reversion: 0.5, long_run: 2%, volatility: 0.12, recovery: 0.4,
           hazard_rates: {2Y: 2.5%, 10Y: 3%}}
    UTILITY: {model: curve, hazard_rates: 1%, recovery: 0.4}
  correlations: [[equity.ACME, equity.BETA, 0.5], [credit.FUND, equity.BETA, 0.4]]
