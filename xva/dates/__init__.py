"""Dates, calendars, day counts and schedules, on arrays."""
