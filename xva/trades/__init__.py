"""Trades, as columns, and the cash flows they reduce to."""
