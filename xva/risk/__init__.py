"""CVA's sensitivities, its risk over a horizon, its hedges, and wrong-way risk.

The files at this level follow Crépey, Li, Nguyen and Saadeddine 2024, "CVA Sensitivities, Hedging and Risk". Start with
`scenarios`, which defines the loss. `proxies` estimates CVA in a scenario, `hedges` fits static hedges, and `measures`
gives VaR, ES and backtests. The folders `sensitivities`, `cds_hedge` and `wrong_way` each have their own introduction.
"""
