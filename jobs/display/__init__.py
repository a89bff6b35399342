"""The pieces with which figures are shown, on the terminal and in the report.

Start at `amounts.py`, which writes a figure with its standard error. `tables.py` lays figures out for the report, and
`terminal.py` prints.
"""
