"""Numbers and colours for people to read."""

import math

# From Okabe and Ito's palette for colour-blind readers. They show on light and dark pages.
COLOURS = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"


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
