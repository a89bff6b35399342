"""Job files, stages, run folders and the command line. Private; see `xva_cluster`."""
