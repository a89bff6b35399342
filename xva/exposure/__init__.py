"""The compiled book and its simulator, which gives values, collateral and exposure along paths.

Start at `compiled_book.py`, which turns a market and a book into tables. `simulator.py` runs the kernels on them, and
returns the `Paths` of `paths.py`. `step_timing.py` and `sampled_times.py` serve the accurate rule of
docs/methods/time.md, and `grid_error.py` estimates a grid's error.
"""
