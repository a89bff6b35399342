"""This package reads a job's trade files into a checked book. Start reading at `book.read_trades`.

`files.py` finds each row's product and owner. To read a desk's export, it draws on `words.py` for the usual headers and
values, `unknown_columns.py` for the other columns, `cells.py` for the cells, and `mapping_advice.py` for what to tell
the user. `rows.py` cuts the rows into batches, which `contracts.py` turns into contracts through the typed columns of
`columns.py`. `summary.py` checks each batch, and keeps only a summary of it.
"""
