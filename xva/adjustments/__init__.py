"""The valuation adjustments: their estimates today, their pathwise equations and the checks on those.

CVA, DVA, FCA, FBA and MVA today are plain sums along paths, in `path_sums`. `allocation` shares CVA among trades, and
`deep_xva` solves for the same sums as BSDEs. `profiles`, `fine_exposure` and `basel` give the measures of exposure.

FVA, KVA and economic capital depend on the future values of all the adjustments, so they are learned backward in time,
after Abbas-Turki, Crépey, Li and Saadeddine 2024. Read `sweep` and then `explicit_scheme`. At each date:

    snapshot         takes that date of the paths, by counterparty
    sweep            learns each counterparty's CVA and MVA, from the inputs in `features`
    defaults         says who is alive in each default scenario
    survivors        sums over those who are
    explicit_scheme  learns FVA, KVA, VaR and EC from those sums

`fresh` takes today's figures on paths that no fit has seen, and `twin` measures the errors of the fits. `variant` and
`differences` learn the change that a new trade or a scenario makes.
"""
