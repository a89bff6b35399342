"""Writes report.html, one self-contained page about a finished run.

Start at `page.py`, which fills `templates/page.html`. Most other modules gather the content of one section. `charts.py`
lists the kinds of chart, and `svg.py` draws them.
"""
