"""The compiled book and its simulator, which gives values, collateral and exposure along paths."""
