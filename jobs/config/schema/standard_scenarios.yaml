# What `scenarios: standard` stands for. The sizes are round numbers, not a regulator's.
# Stored runs name this set, so it never changes: a revised set needs a new name.
rates_up:
  optional: true
  shift: {market.rates.*.curve: 100bp}
rates_down:
  optional: true
  shift: {market.rates.*.curve: -100bp}
steepener:
  optional: true
  shift: {market.rates.*.curve: {2Y: -50bp, 10Y: 50bp}}
flattener:
  optional: true
  shift: {market.rates.*.curve: {2Y: 50bp, 10Y: -50bp}}
rate_vol_up:
  optional: true
  scale: {market.rates.*.volatility: 1.5}
fx_up:                                           # every foreign currency gains on the base
  optional: true
  scale: {market.fx.*.spot: 1.15}
fx_down:
  optional: true
  scale: {market.fx.*.spot: 0.85}
fx_vol_up:
  optional: true
  scale: {market.fx.*.volatility: 1.5}
spreads_wider:                                   # the bank's too
  optional: true
  shift: {market.credit.*.spread: 100bp}
recoveries_lower:
  optional: true
  scale: {market.credit.*.recovery: 0.5}
crisis:
  optional: true
  shift:
    market.rates.*.curve: -100bp
    market.credit.*.spread: 200bp
    funding.borrow_spread: 200bp
  scale:
    market.rates.*.volatility: 1.5
    market.fx.*.spot: 1.15
    market.fx.*.volatility: 1.5
    market.equities.*.spot: 0.7
    market.equities.*.volatility: 1.5
    market.credit.*.recovery: 0.75
