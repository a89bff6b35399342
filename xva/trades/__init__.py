"""Trades, as columns, and the contracts that they reduce to.

Nothing here depends on a path. All the rows of a product go through each step together, as arrays. A swap goes from its
row in a file to its value on a path like this:

1. jobs/config/trades reads the file, and hands the swaps' rows to products/swap.py as `Columns` (columns.py).
2. products/swap.py reads a fixed and a floating leg with leg_terms.py. They are `Legs` (legs.py), which it returns
   in a `TradeTerms` (product.py).
3. `TradeTerms.contracts` has coupons.py roll the legs out into `Coupons`, on the periods of xva/dates/schedules.py.
   floating.py gives each floating coupon its rate, from past fixings and the projection curve.
4. `Coupons.flows` writes each coupon as fixed and floating `Flows` (flows.py). They join the book's `Contracts`
   (contracts.py, book.py), and from here on no code knows that the trade was a swap.
5. xva/pricing/flow_values.py gives a flow's value in closed form, as an exponential of the rate factors.
   xva/pricing/netting.py nets the flows of all trades into a few such terms for each date.
6. The value kernel sums those terms on every path. `ValueTables` in xva/kernels/tables.py has its equation.

Steps 1 to 5 run in the compile stage: `compile_shard` (jobs/stages/compile.py) rolls the rows out, and hands the book
to `compile_values` (xva/exposure/compiled_book.py). Step 6 runs later, in `Simulator.read` (xva/exposure/simulator.py).
Its output is the netting set's value. A single trade is valued on paths only on request, as for allocation.

exercises.py adds the dates of options, notionals.py the sizes that schedule margin needs, and csa.py the terms of
collateral. docs/extending/product.md shows how to add a product.
"""
