"""The dynamic hedge of each counterparty's credit loss with a CDS (Mekkaoui 2024, chapter 7).

Start with `hedge`, which has the position and runs it forward. `contracts` values the CDS, `paths` gives the learned
CVA and its slopes, and `moments` measures the hedging error.
"""
