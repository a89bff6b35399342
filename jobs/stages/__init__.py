"""The stages of a run, one to a module. `engine.Engine` calls them.

A run goes through `start`, `compile`, `price`, `margin`, `simulate`, `learn`, `validate` and `aggregate`, and `results`
lays out what they found. `margin_results`, `fitted_values` and `exercise` then report on the errors of the fits. A
change to a run takes `relearn` in place of `learn`.

A stage's first function runs on the driver, and the functions that take a `Worker` are its tasks. Start reading at
`context`, which has what every task is given.
"""
