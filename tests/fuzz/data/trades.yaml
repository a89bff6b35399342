# Every product, and every term of a leg. Ids and the counterparty A are added.
undated: {product: swap, currency: USD, notional: 1000000, direction: pay_fixed, fixed_rate: 4%, start: 0.1,
  maturity: 4, fixed_frequency: 0.5, float_frequency: 0.25}
seasoned: {product: swap, counterparty: CP_A, netting_set: NS_VM, currency: EUR, notional: 1000000,
  direction: pay_fixed, fixed_rate: 0.025, start: 2024-11-04, maturity: 2029-11-04, fixed_frequency: 1Y,
  float_frequency: 6M, index: EUR-EURIBOR-6M, spread: 10bp, calendar: TARGET, fixed_day_count: 30/360}
overnight: {product: swap, currency: USD, notionals: 3000000;2000000, direction: receive_fixed, fixed_rate: 4.1%,
  start: 2025-01-13, maturity: 2028-01-13, frequency: annual, index: USD-SOFR, compounded: yes, calendar: US-SOFR,
  payment_lag: 2, payment_calendar: US, payment_rule: F}
stubs: {product: swap, currency: GBP, notional: 5000000, final_notional: 1000000, direction: pay_fixed,
  fixed_rate: 4%, start: 2025-02-10, maturity: 2028-09-20, first_date: 2025-03-31, last_date: 2028-03-31,
  frequency: 6M, end_of_month: yes, calendar: UK+TARGET, business_rule: MF, termination_rule: U, fixing_lag: 0}
basis: {product: basis_swap, currency: EUR, notional: 1000000, start: 1M, maturity: 5Y, receive_frequency: 3M,
  pay_frequency: 6M, receive_spread: 8bp, stub: long_first}
xccy: {product: xccy_swap, start: 2025-02-17, maturity: 2030-02-17, receive_currency: EUR, receive_notional: 920000,
  receive_rate: 2.5%, receive_frequency: 1Y, pay_currency: USD, pay_notional: 1000000, pay_frequency: 3M}
leg: {product: legs, start: 1W, maturity: 2Y, pay_currency: GBP, pay_notional: 1000000, pay_rate: 4%,
  pay_frequency: 3M, pay_exchange: final, day_count: ACT/ACT}
fra: {product: fra, currency: EUR, notional: 1000000, direction: pay_fixed, fixed_rate: 2.2%, start: 2025-07-15,
  maturity: 2026-01-15, index: Euribor 6M}
swaption: {product: swaption, currency: GBP, notional: 1000000, direction: pay_fixed, fixed_rate: 4%, start: 1Y,
  maturity: 4Y, fixed_frequency: 1Y, float_frequency: 6M, expiry: 1Y, position: long, settlement: cash,
  premium: 9000, premium_currency: GBP, premium_date: 2D}
bermudan: {product: swaption, currency: EUR, notional: 1000000, direction: receive_fixed, fixed_rate: 2.4%,
  start: 2026-01-15, maturity: 2029-01-15, frequency: 1Y, exercise_dates: 2026-01-15;2027-01-15, position: short,
  settlement: physical}
cap: {product: cap, currency: EUR, notional: 1000000, position: long, start: 3M, maturity: 3Y, frequency: 6M,
  cap_rate: 3%}
floor: {product: floor, currency: GBP, notional: 1000000, position: short, start: 3M, maturity: 2Y, frequency: 3M,
  floor_rate: 3%, spread: 5bp}
collar: {product: collar, currency: EUR, notional: 1000000, position: long, start: 2024-11-04, maturity: 2027-11-04,
  frequency: 6M, index: EUR-EURIBOR-6M, cap_rate: 3%, floor_rate: 1%}
forward: {product: fx_forward, buy_currency: EUR, buy_amount: 920000, sell_currency: USD, sell_amount: 1000000,
  maturity: 18M}
fx_option: {product: fx_option, buy_currency: GBP, buy_amount: 800000, sell_currency: USD, sell_amount: 1000000,
  expiry: 2026-03-16, position: long, option_type: put}
share: {product: equity_forward, equity: ACME, quantity: 1000, strike: 101.5, maturity: 1Y, position: short}
put: {product: equity_option, netting_set: NS_ZERO, equity: ACME, quantity: 1000, strike: 100, expiry: 2Y,
  position: long, option_type: put, currency: USD}
early_put: {product: equity_option, equity: BETA, quantity: 1000, strike: 100, expiry: 1Y, exercise_frequency: 3M,
  position: long, option_type: put}
digital: {product: digital_option, equity: BETA, quantity: 50000, strike: 105, expiry: 1Y, position: short,
  option_type: call}
geometric: {product: basket_option, equities: ACME;BETA, average: geometric, weights: 0.7;0.3, quantity: 1000,
  strike: 100, expiry: 2Y, position: long, option_type: call}
best: {product: max_call, equities: ACME;BETA, quantity: 1000, strike: 110, expiry: 18M, position: long}
worst: {product: min_put, equities: ACME;BETA, weights: 1;1.02, quantity: 1000, strike: 90, expiry: 1Y, position: short}
custom: {product: custom, equities: ACME, pricer: basket, quantity: 1000, strike: 100, expiry: 1Y, position: long}
