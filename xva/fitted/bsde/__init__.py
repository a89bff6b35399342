"""The deep BSDE solver, and its use as a pricer.

Start at `solver.py`. `martingales.py` gives the market's moves, `directions.py` picks the combinations of them that are
hedged, and `pricer.py` values options. See "The deep BSDE solver" in docs/methods/learning.md.
"""
