"""Invents books of any size, with their market and job file."""
