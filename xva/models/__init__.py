"""The market's models: curves, rates, FX, equities, credit and their correlations.

Start at `market.py`, which holds the parameters, and then read `gaussian.py`, the joint law of rates, FX and equities
that pricing and simulation use. That is built on `factors.py` and `rates.py`. Default is in `credit.py` and
`survival.py`, and `bootstrap.py` fits curves to quotes. The equations are in docs/methods/valuation.md.
"""
