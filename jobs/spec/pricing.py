"""Reads how the job wants products valued. The user's pricers are only parsed here, never run."""

import ast
from pathlib import Path

from jobs.spec.problems import JobProblems, suggestion
from jobs.spec.schema import Job
from xva.trades.reference import Pricing

_ON_SHARES = ("equity_forward", "equity_option", "digital_option", "basket_option", "max_call", "min_put", "custom")


def build_pricing(job: Job, file: Path | None, problems: JobProblems) -> Pricing:
    for product, method in job.valuation.products.items():
        keys = ["valuation", "products", product]
        if product not in _ON_SHARES:
            problems.add(keys, f"not a product with a choice of valuation; {suggestion(product, _ON_SHARES)}")
        elif product == "custom" and method != "gaussian_process":
            problems.add(keys, "a pricer gives values and not payoffs, so only gaussian_process can learn from it")
    if file is None or not file.is_file():
        return Pricing(job.valuation.products)
    try:
        source = file.read_bytes()
        names = [node.name for node in ast.parse(source, file.name).body if isinstance(node, ast.FunctionDef)]
    except (SyntaxError, ValueError) as error:
        problems.add(["pricers"], f"{file.name} is not valid Python: {error}")
        return Pricing(job.valuation.products)
    return Pricing(job.valuation.products, tuple(dict.fromkeys(names)), source)
