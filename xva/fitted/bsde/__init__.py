"""The deep BSDE solver, and its use as a pricer."""
