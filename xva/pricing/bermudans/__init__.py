"""Bermudan options: their exercise rules, their values along paths and the bounds on those values.

Start reading at fit.py, which has the method; see also "Bermudan options" in docs/methods/valuation.md.

- rights.py lists each option's exercise dates and what exercise gives.
- claims.py has the functions of the state that the fit uses, whose earlier values are known in closed form.
- boundary.py finds the exercise boundary at a date.
- along_paths.py turns a fitted rule into terms for the value kernel.
- bounds.py checks a rule by lower and upper bounds on the value.
"""
