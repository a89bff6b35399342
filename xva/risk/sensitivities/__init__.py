"""Derivatives of CVA in the market's parameters and in the prices of instruments (Crépey et al. 2024, section 2).

Start with `parameters`, which defines a bump. `designs` shares the paths among the bumps, and `network` fits the
network method. `revaluation` and `batch` compute only what a bump moves, helped by `pieces`, `steps` and
`default_weights`. `jacobian` converts the results into sensitivities to the hedges of `instruments` and `cds`.
"""
