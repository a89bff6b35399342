"""Dates, calendars, day counts and schedules, on arrays.

Start with clock.py: a time is a number of years from today, and a day is counted from 1970-01-01. calendars.py moves
times to business days, schedules.py rolls out accrual periods, and day_counts.py measures them. conventions.py and
index_names.py turn the names that users write into QuantLib's calendars, day counts and indices.
"""
