"""The products, by the name that a trade's `product` column gives."""

from xva_cluster._xva.trades.product import Product
from xva_cluster._xva.trades.products import (
    basis_swap,
    basket_option,
    cap_floor,
    equity_exotics,
    equity_forward,
    equity_option,
    fra,
    free_legs,
    fx_forward,
    fx_option,
    swap,
    swaption,
    xccy_swap,
)

PRODUCTS: dict[str, Product] = {
    "swap": swap.PRODUCT,
    "basis_swap": basis_swap.PRODUCT,
    "xccy_swap": xccy_swap.PRODUCT,
    "legs": free_legs.PRODUCT,
    "fra": fra.PRODUCT,
    "swaption": swaption.PRODUCT,
    "cap": cap_floor.CAP,
    "floor": cap_floor.FLOOR,
    "collar": cap_floor.COLLAR,
    "fx_forward": fx_forward.PRODUCT,
    "fx_option": fx_option.PRODUCT,
    "equity_forward": equity_forward.PRODUCT,
    "equity_option": equity_option.PRODUCT,
    "basket_option": basket_option.PRODUCT,
    "digital_option": equity_exotics.DIGITAL,
    "max_call": equity_exotics.MAX_CALL,
    "min_put": equity_exotics.MIN_PUT,
    "custom": equity_exotics.CUSTOM,
}
