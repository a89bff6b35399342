"""Path generation: time grid, factor steps, the bridge between dates and the simulator."""
