"""The metrics that a job can ask for. Each has a module or a package here, and a line in `registry`.

Start reading at `metric`, which says what a metric provides. `adjustments` has CVA, DVA, FCA, FBA, FVA, KVA and MVA. In
a package, `__init__` has the metric's class, `settings` its block of the job file, and `stage` its computation.
"""
