"""The valuation adjustments: their time-0 estimates, their pathwise equations and their validation."""
