"""The job file: its schema, and what it means in terms of the mathematics."""
