"""A network that prices options under any local volatility in a box, trained on prices and their derivatives.

The source is Saadeddine 2022, "Learning From Simulated Data in Finance", chapter 5. The rough price that the network
corrects, and the labels, are ours; see docs/methods/valuation.md.

Start with inputs.py, which defines what is learned. settings.py has the box. draws.py draws options from it, samples.py
simulates their labels, network.py has the loss, and training.py minimises it. pricer.py holds the result.
"""
