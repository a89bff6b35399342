"""This package turns the job's `market` block into curves and models. Start reading at `build.py`.

`checks.py` checks the block's names, `unused_curves.py` sets aside bad curves that no trade uses, and `keys.py`
addresses the block's numbers by dotted key for scenarios and sensitivities.
"""
