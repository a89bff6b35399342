"""Options with no formula, valued by fitted functions of the state."""
