"""Bermudan options: their exercise rules, their values along paths and the bounds on those values."""
