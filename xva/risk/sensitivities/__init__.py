"""Derivatives of CVA in the market's parameters and in the prices of instruments."""
