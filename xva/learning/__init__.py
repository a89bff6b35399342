"""Regressions that a group of workers fit together, each on its own paths."""
