"""A colour for each run of a sweep. Left alone, MLflow's UI may give two curves the same."""

import colorsys
from collections.abc import Iterator, Mapping, Sequence
from itertools import count

from cklpe.formatting import COLOURS

COLOUR_TAG = "mlflow.runColor"
_GOLDEN_TURN = (3 - 5**0.5) / 2  # each next hue falls into one of the widest gaps
_FIRST_HUE = 0.75  # violet, the widest gap among `COLOURS`
_LIGHTNESSES = 0.42, 0.68, 0.28


def _colours() -> Iterator[str]:
    yield from COLOURS
    for place in count():
        hue = (_FIRST_HUE + place * _GOLDEN_TURN) % 1
        lightness = _LIGHTNESSES[place % len(_LIGHTNESSES)]
        saturation = 0.75 - 0.4 * (place * 2**0.5 % 1)  # so that the largest grid has enough
        channels = colorsys.hls_to_rgb(hue, lightness, saturation)
        yield "#" + bytes(round(255 * channel) for channel in channels).hex()


def assign_colours(keys: Sequence[str], kept: Mapping[str, str]) -> dict[str, str]:
    """By cell key: the colour in `kept`, or else the first that is free, in the order of `keys`."""
    assigned = dict(kept)
    taken = set(kept.values())
    supply = _colours()
    for key in keys:
        if key not in assigned:
            assigned[key] = next(colour for colour in supply if colour not in taken)
            taken.add(assigned[key])
    return assigned
