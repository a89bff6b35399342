"""The one loop of compiling that grows with trades times dates. It always runs on the host, in float64."""

from typing import Any

import numpy as np

from .simd import kernel


@kernel
def spread_flows(
    out: Any, shares: Any, points: Any, signs: Any, places: Any, lowest: Any, values: Any, flows: Any, amounts: Any
) -> None:
    """Add each flow's value times its Lagrange weights, by the barycentric formula, to the rungs of its panel.

    `out` is [column, rung], from panel `lowest` on. A flow's place is its loading in panel widths, and `amounts` is the
    (starts, columns, data) of a sparse [flow, column] matrix.
    """
    starts, columns, data = amounts
    degree = len(points) - 1
    for k, flow in enumerate(flows):
        panel = np.floor(places[k])
        position = places[k] - panel
        total = 0.0
        for rung in range(degree + 1):
            shares[rung] = signs[rung] / (position - points[rung])
        for rung in range(degree + 1):
            total += shares[rung]
        if np.isinf(total):  # the flow is on a rung
            total = 1.0
            for rung in range(degree + 1):
                shares[rung] = np.isinf(shares[rung])
        scale = values[k] / total
        first = np.uint64((panel - lowest) * degree)
        for entry in range(np.uint64(starts[flow]), np.uint64(starts[flow + 1])):
            row = out[np.uint64(columns[entry])]
            amount = data[entry] * scale
            for rung in range(np.uint64(degree + 1)):
                row[first + rung] += amount * shares[rung]
