"""Pricing: the value of a book's contracts today, and the tables that value them at every date on every path.

Nothing here touches a path. Each value is written as a weighted sum of a few functions of the state, called terms,
which the value kernel evaluates. `ValueTables` in xva/kernels/tables.py defines a term and its gate, the d in N(d).

A swap arrives from xva/trades as fixed and floating `Flows`. With x the rate factors at a date t, it goes on like this:

1. `compile_values` (xva/exposure/compiled_book.py) makes a `HeldBook` (book.py). That sorts the contracts by kind and
   currency, and asks for their terms at each date.
2. flow_values.py gives the value of one flow in closed form. Unless its rate has fixed on the path, that is
   c exp(-B . x), where c and the loading B are deterministic. `_Bonds.at` in netting.py carries them to each date.
3. chebyshev.py interpolates exp(-B . x) in B, which replaces each flow by weights on a few nodes B_k.
4. netting.py sums those weights into w_k for each netting set. A coupon j that has fixed on the path but is not yet
   paid stays apart, with a weight u_j and an exponent L_j that is linear in the path's state. With X the FX rate,

       value = X (sum_k w_k exp(-B_k . x) + sum_j u_j exp(L_j)),    summed over the currencies.

5. table_builder.py packs the weights and exponents into `ValueTables`, and the kernel evaluates that sum on each path.

Today's value needs no interpolation: `present_values` in book.py sums the closed forms at x = 0.

The other files are:

- terms.py, chains.py and context.py, which hold terms, products of terms, and the moment of valuation.
- rate_options.py, exchange_options.py, baskets.py and bermudans/, which give the terms of options.
- fitted_options.py, which sets up the options that have no formula for xva/fitted.
- step_ends.py, which values the payments that fall within a step, for the accurate rule.
- derivatives.py and tenors.py, which give the deltas that initial margin needs.

docs/methods/valuation.md describes the methods.
"""
