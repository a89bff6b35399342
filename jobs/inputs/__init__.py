"""Readers that turn files, as people save them, into plain values.

Start at `table.py`. The `*_grid.py` modules read each format into a `Grid` of text cells, `columns.py` matches its
header to known names, and a `Table` gives the columns as numbers, rates and times. `yaml_file.py` reads the job file,
`fields.py` has the types of its values, and `ore/` reads ORE's XML.
"""
