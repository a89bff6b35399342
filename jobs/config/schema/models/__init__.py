"""This folder has the models that a job's market may name. docs/extending/model.md shows how to add one."""

from importlib import import_module

from ..market_entries import ModelSpec

# Each module names its class `MODEL`.
_MODULES = (
    "hull_white",
    "g2pp",
    "vasicek",
    "hazard_curve",
    "cir",
)

MODELS: list[type[ModelSpec]] = [import_module(f"{__name__}.{module}").MODEL for module in _MODULES]
