"""Market models: curves, rates, FX, credit and their correlation."""
