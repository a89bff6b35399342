"""The mathematics of XVA. It knows nothing of files, jobs or clusters, and is private: see `xva_cluster`.

Each folder or module imports only those listed above it. The import contract in pyproject.toml has the exact order.

    arrays       array types, and code that serves both NumPy and CuPy
    errors       the exceptions that the mathematics raises
    columnar     dataclasses whose fields are columns
    statistics   Monte Carlo estimates and their standard errors
    dates        calendars, day counts and schedules
    kernels      fused loops over paths, in Numba for the CPU and in CUDA C for the GPU
    learning     regressions of means, quantiles and shortfalls, fitted by a group of workers
    models       curves, rates, FX, equities, credit and their correlation
    trades       products as columns, and the cash flows that they reduce to
    simulation   the time grid, random numbers and the paths of the risk factors
    pricing      the values of netted cash flows and options along paths
    exposure     the compiled book and its simulator, which gives values, collateral and exposure
    fitted       options with no formula, valued by fitted functions of the state
    margin       initial margin along paths
    adjustments  CVA, DVA, FCA, FBA and MVA, and the explicit scheme for FVA, KVA and economic capital
    risk         sensitivities, the risk of CVA and its hedges, and wrong-way risk
    calibration  fits of the models to option quotes

The scheme of Abbas-Turki, Crépey, Li and Saadeddine 2024 is in adjustments/explicit_scheme.py.
"""
