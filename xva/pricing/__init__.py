"""Valuation of netted cash flows along paths."""
