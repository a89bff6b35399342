"""Wrong-way risk without simulated intensities: the drift adjustment of Brigo and Vrins (2016)."""
