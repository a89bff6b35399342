"""The engine, which values a job and revalues changes to it.

Start reading at `engine`. `comparison` takes the paired differences between a change and its run, and `scenarios`
revalues the job's stress scenarios.
"""
