"""Interpolates cash flows onto Chebyshev nodes, for xva/pricing/chebyshev.py.

This is the one loop in compiling a book that grows with trades times dates. It always runs on the host, in float64.
"""

from typing import Any

import numpy as np

from .simd import kernel


@kernel
def spread_flows(
    out: Any, shares: Any, points: Any, signs: Any, places: Any, lowest: Any, values: Any, flows: Any, amounts: Any
) -> None:
    """Add each flow's value times its Lagrange weights, by the barycentric formula, to the nodes of its panel.

    `out` is [column, node], from panel `lowest` on. `points` are the nodes within a panel, and `signs` their
    barycentric weights. A flow's place is its loading in panel widths. `amounts` is the (starts, columns, data) of a
    sparse [flow, column] matrix, and `shares` is scratch space.
    """
    starts, columns, data = amounts
    degree = len(points) - 1
    for k, flow in enumerate(flows):
        panel = np.floor(places[k])
        position = places[k] - panel
        total = 0.0
        for node in range(degree + 1):
            shares[node] = signs[node] / (position - points[node])
        for node in range(degree + 1):
            total += shares[node]
        if np.isinf(total):  # the flow is on a node
            total = 1.0
            for node in range(degree + 1):
                shares[node] = np.isinf(shares[node])
        scale = values[k] / total
        first = np.uint64((panel - lowest) * degree)
        for entry in range(np.uint64(starts[flow]), np.uint64(starts[flow + 1])):
            row = out[np.uint64(columns[entry])]
            amount = data[entry] * scale
            for node in range(np.uint64(degree + 1)):
                row[first + node] += amount * shares[node]
