"""Regressions that a group of workers fit together, each on its own paths.

A fit regresses simulated outcomes, the labels, on features of the state. It trains many independent networks at once,
called heads: one for each counterparty, say. Adam trains the hidden layers, and the output layer, or readout, is then
solved on the frozen basis: the features and the last hidden layer. docs/methods/learning.md describes the method.

Start with `learner` for conditional means, and `tail` for VaR and expected shortfall. They rest on:

    features        the inputs and their standardisation
    network         the networks, and `model` for a fitted one
    descent         Adam, synchronous or HOGWILD
    least_squares   the readout of a mean, and `quantile_layer` for that of a quantile
    quantiles       the pinball loss, and the forms that learn many levels at once
    group           what a worker needs of the others

`regressions` is what a backward sweep calls. It fits each date's models, or replays stored ones.
"""
