"""Fused kernels, each in Numba for the CPU and in CUDA C for the GPU."""
