"""Fits models to option quotes."""
