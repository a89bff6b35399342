"""Wrong-way risk without simulated intensities, by the drift adjustment of Brigo and Vrins 2016.

Start with `measures`, which derives the drifts. `reweighting` applies them to a run's paths.
"""
