"""The engine, which values a job and revalues changes to it."""
