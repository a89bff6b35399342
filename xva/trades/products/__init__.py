"""The products, by the name that a trade's `product` column gives.

Each module reads its rows into `TradeTerms`. Start with swap.py. docs/extending/product.md shows how to add one.
"""

from importlib import import_module

from ..product import Product

# Each has its own `PRODUCTS`. Contracts are summed in this order, so a new module goes last.
_MODULES = (
    "swap",
    "basis_swap",
    "xccy_swap",
    "free_legs",
    "fra",
    "swaption",
    "cap_floor",
    "fx_forward",
    "fx_option",
    "equity_forward",
    "equity_option",
    "basket_option",
    "equity_exotics",
)

PRODUCTS: dict[str, Product] = {
    name: product for module in _MODULES for name, product in import_module(f"{__name__}.{module}").PRODUCTS.items()
}
