"""The run folder: what it holds, and how it is written and read. Start reading at `folder`.

`split` cuts a run's work into pieces that fit in memory, and `layout` derives the arrays of paths.zarr from that.
`archives` holds the models, checkpoints and compiled tables, and `book_file` the trades. `tables` writes and reads the
result tables, and `columns` reads parts of them for the report.
"""
