"""The metrics that are worked out from a simulated run. Each has a module or package here, and a line in `registry`."""
