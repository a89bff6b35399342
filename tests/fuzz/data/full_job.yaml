# The blocks and models that the jobs under configs leave out.
as_of: 2025-01-15
base_currency: EUR
bank: BANK
trades: trades.csv
fixings: fixings.csv
netting_file: netting.xml
pricers: pricers.txt
input: {decimal: point, date_order: dmy, ignore_columns: [desk]}
metrics: [exposure, cva, dva, fca, fba, fva, kva, basel, allocation, sensitivities, wrong_way]
pathwise: true
first_to_default: false
simulation: {paths: 1024, step: 3M, horizon: 3Y, memory: 16GB}
exposure: {pfe_level: 0.95}
funding: {borrow_spread: 50bp, lend_spread: 20bp, scheme: picard}
capital: {level: 0.975, horizon: 1Y}
basel: {pd: {A: 1%}, lgd: {A: 60%}}
training: {mode: sync, hidden: [8, 8]}
validation: {twin: {times: [6M, 2026-01-15]}, nested: {times: 1}, tolerances: {cva: 10%}}
sensitivities: {parameters: [market.rates.*.volatility, market.fx.USD.spot], metrics: [cva, fva]}
wrong_way:
  method: drift
  correlations: [[credit.CP_A, rates.EUR, 0.3]]
  cir: {CP_A: {mean_reversion: 0.5, volatility: 0.1}}
  scales: [0.5, 1]
market:
  rates:
    EUR: {model: hull_white, mean_reversion: 0.03, volatility: 0.008, swap_rates: {6M: 2.6%, 5Y: 2.4%}}
    USD: {model: vasicek, r0: 4%, mean_reversion: 0.2, long_run: 3.5%, volatility: 0.011}
  indices:
    EUR-EURIBOR-6M: {currency: EUR, swap_rates: {2Y: 2.5%, 5Y: 2.6%}, quote_conventions: {spot_lag: 2}}
  fx:
    USD: {spot: 0.92, volatility: 0.1}
  equities:
    ACME:
      currency: USD
      spot: 100
      local_volatility: {times: [1Y, 2Y], prices: [80, 120], volatilities: [[0.3, 0.2], [0.28, 0.22]]}
  credit:
    BANK: {model: curve, hazard_rates: {2Y: 1%, 2030-01-15: 1.2%}, recovery: 0.4}
    A: {model: cir, intensity: 2%, mean_reversion: 0.5, long_run: 2%, volatility: 0.1, recovery: 0.4}
    CP_A: {model: curve, cds_spreads: {1Y: 80bp, 5Y: 120bp}, recovery: 0.4}
    CP_B: {model: curve, hazard_rates: 3%, recovery: 0.4}
    SECTOR: {model: curve, hazard_rates: 0.2%, members: [A, CP_B]}
  correlations: [[rates.EUR, rates.USD, 0.5], [equity.ACME, fx.USD, 0.3]]
netting_sets:
  NS_ZERO: {counterparty: A, csa: {threshold_pay: 300000, mta_receive: 100000, independent_amount: 50000}}
scenarios:
  steeper: {shift: {market.rates.EUR.curve: {2Y: -25bp, 10Y: 25bp}, market.credit.CP_A.cds_spreads: 10bp}}
  fails: {scale: {market.equities.*.spot: 0.7}, default: A}
