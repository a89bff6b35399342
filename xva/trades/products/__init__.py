"""The products, by the name that a trade's `product` column gives."""

from xva.trades.product import Product
from xva.trades.products import fx_forward, swap, xccy_swap

PRODUCTS: dict[str, Product] = {
    "swap": swap.PRODUCT,
    "fx_forward": fx_forward.PRODUCT,
    "xccy_swap": xccy_swap.PRODUCT,
}
