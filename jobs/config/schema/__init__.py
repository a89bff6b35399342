"""This package defines the job file's keys as pydantic models. Start reading at `Job` in `job.py`.

The pages in docs/reference describe each key. A section's docstring is its description in docs/job.schema.json, which
editors show to the user.
"""
