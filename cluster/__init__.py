"""Distribution on Ray, Zarr and Dask, with no finance in it. Private; see `xva_cluster`."""
