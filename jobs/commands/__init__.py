"""The commands, which the command line and the Python API both call.

Start reading at `run`, and then `what_if`. Both are thin callers of the engine, and `printouts` shows their results.
"""
