"""Job files, stages, run folders and the command line. This package is private; see `xva_cluster`.

It joins the mathematics in xva/ to the workers and storage in cluster/. Start reading at `commands.run`, which follows
a job from its file to its report.

- `cli` and `commands` hold the `xva` command. `calibrate`, `generate` and `report` do the work of their commands.
- `loading` reads a job, through `inputs` (file formats) and `config` (schema and checks). `needs` estimates its size.
- `engine` sequences the `stages` and revalues changes. `metrics` are computed from it, and return `findings`.
- `driver` holds a command's workers, its `progress`, and its `recovery` from faults such as a lost worker.
- `runs` reads and writes the run folder, and `display` formats text for the terminal.
"""
