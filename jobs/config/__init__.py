"""This package turns a job file into a `LoadedJob`, and refuses bad input on the way. Start reading at `load.py`.

1. `job_tables.load_document` reads the YAML, the overrides, and any tables of curves, spots, credit and CSAs.
2. `settings.read_settings` validates the keys against `schema/`, and `market/` fits the curves. That gives `Settings`.
3. `load.load_trade_files` has `trades/` read and check the trade files.
4. `load.with_trades` adds the time grid (`times.py`), the CSAs (`netting.py`), the scenarios (`scenarios.py`) and the
   notes (`notes.py`). That gives the `LoadedJob`.

`load_job`, in jobs/loading.py, runs these steps and then lets each metric check the job. A step collects its problems,
most of them in a `problems.JobProblems`, and raises them together.
"""
