"""`xva calibrate`: fits the market's models to option quotes."""
