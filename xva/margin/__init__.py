"""Initial margin along paths: a quantile of each netting set's P&L over the margin period, called the move.

Start at `process.py`, which fits and applies the methods, and `period_pnl.py`, which gives them the move. The methods
are in `network.py`, `least_squares.py`, `formulas.py` and, for nested Monte Carlo, `methods.py`.

The sources are Sanglier 2025, "Modeling Forward Initial Margin and Counterparty Credit Risk in Uncleared Derivatives",
and Saadeddine 2022, "Learning From Simulated Data in Finance". See also docs/methods/adjustments.md.
"""
