"""How many runs an engine simulates at once."""

from collections.abc import Iterator

# Seeded results depend on both, since a chunk's random numbers are drawn together.
_MOST_RUNS_AT_ONCE = 128
_MOST_ENTRIES_AT_ONCE = 1 << 23


def chunk_sizes(runs: int, width: int) -> Iterator[int]:
    """Sizes that sum to `runs` and bound memory, where each run needs `width` array entries."""
    size = min(max(_MOST_ENTRIES_AT_ONCE // width, 1), _MOST_RUNS_AT_ONCE)
    return (min(size, runs - done) for done in range(0, runs, size))
