"""Turns the job's `market` block into curves and models, and addresses its numbers by key."""
