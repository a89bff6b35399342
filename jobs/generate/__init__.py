"""Invents books of any size, with their market and job file, for `xva generate`.

Start at `book.py`. It draws a past market (`history.py`), counterparties (`clients.py`) and trades (`trades.py`), and
writes the job with `job_file.py`.
"""
