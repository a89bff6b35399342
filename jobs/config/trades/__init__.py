"""Reads a job's trade files into a book of contracts."""
