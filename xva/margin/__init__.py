"""Initial margin along paths."""
