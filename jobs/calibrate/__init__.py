"""`xva calibrate`, which fits the market's models to option quotes.

Start with command.py. load.py reads the calibration file, whose keys are in schema.py. quotes.py and swaption_quotes.py
read its tables. rates_and_fx.py and local_volatility.py run the fits of xva/calibration, and folder.py writes the
results. Only the two local volatility modules import PyTorch.
"""
