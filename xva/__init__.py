"""The mathematics of XVA: models, kernels, valuation and learning. Private; see `xva_cluster`."""
