"""Fused kernels, each in Numba for the CPU and in CUDA C for the GPU.

The kernels do the work that grows with the number of paths. `advance` steps the risk factors, `value` evaluates the
netting sets on them, and `sample` takes those values and their collateral to a random time within each step.

Start with tables.py, which gives each kernel's input and equations, and device.py, which gives the interface. cpu.py
and cpu_sampling.py implement it with the vector arithmetic of simd.py. kernels.cu is their twin, and cuda.py launches
it. spreading.py is apart from these: it is one loop that runs on the host while a book is compiled.
"""
