"""The keys of the job file. docs/reference describes each."""
