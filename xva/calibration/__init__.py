"""The fits of the market's models to option quotes, as described in docs/methods/valuation.md.

Start with quoting.py, which converts between volatilities and prices. swaptions.py fits the rate models and
fx_options.py an FX volatility, both through least_squares.py. local_volatility.py fits a share's surface on the learned
pricer in sobolev/, and corrects it by forward_equation.py. random_rates.py gives the part of a share's quoted
volatility that is due to rates.
"""
