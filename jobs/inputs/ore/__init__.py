"""Readers of the portfolio and netting files of the Open Source Risk Engine (ORE).

Start at `portfolio.py`, which turns each trade into a row of the trade table through `rate_trades.py` and
`asset_trades.py`. `netting.py` reads the CSAs. Both take their `Element`s from `xml_file.py`.
"""
