"""The risk of CVA over a horizon, and its hedges."""
