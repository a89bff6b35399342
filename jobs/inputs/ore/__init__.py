"""Portfolio and netting files of the Open Source Risk Engine (ORE)."""
