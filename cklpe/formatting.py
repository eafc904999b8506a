"""Numbers for people to read."""

import math


def number(value: float | None) -> str:
    """Three significant digits or the whole number, short of a million; `-` for none."""
    if value is None or math.isnan(value):
        return "-"
    if 100 <= abs(value) < 1e6:
        return f"{value:,.0f}"
    return f"{value:.3g}".replace("e+0", "e").replace("e+", "e").replace("e-0", "e-")


def to_precision(value: float | None, precision: float) -> str:
    """`value` with the decimals that show two digits of `precision`, whatever its offset."""
    if value is None or math.isnan(value):
        return "-"
    if not precision > 0:
        return f"{value:.6g}"
    decimals = 1 - math.floor(math.log10(precision))
    return f"{value:.4g}" if decimals > 12 else f"{value:,.{max(decimals, 0)}f}"
