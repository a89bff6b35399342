"""The pieces from which market paths are simulated.

Start at `layout.py`, which names the rows of the state, and `transition.py`, which turns the model's law over each step
into tables for the kernels. `counters.py` addresses the random numbers, and `bridge.py` gives the factors between grid
dates. The simulator that runs them is in `exposure/simulator.py`.
"""
