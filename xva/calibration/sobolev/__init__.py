"""A network that prices options under any local volatility in a box, trained on prices and their derivatives."""
