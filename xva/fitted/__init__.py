"""Options with no formula, valued by fitted functions of the state.

Start at `method.py`, the interface that `regression.py`, `gaussian_process.py` and `bsde/` implement. They train on
paths from `sampling.py`, and most learn only what the Black formula in `proxy.py` misses. `holdings.py` adds the fitted
values to a run's tables, and `checks.py` measures their errors.

"Mekkaoui 2024" is "Pricing and hedging of XVAs". See also "Fitted values" in docs/methods/valuation.md.
"""
