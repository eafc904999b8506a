"""Prints every speed and memory figure of docs/performance.md beside its target.

Usage: python -m benchmarks.speed [PART ...]
"""

import argparse

from benchmarks import adaptive_engine, anytime, engine, in_contexts, selection, sweeps, wide

PARTS = {
    part.__name__: part
    for part in (
        engine.engine,
        adaptive_engine.adaptive_engine,
        sweeps.main_job,
        sweeps.workers,
        sweeps.cells,
        sweeps.shards,
        sweeps.large,
        sweeps.seeds,
        selection.big_log,
        selection.wide_log,
        selection.libraries,
        wide.many_features,
        wide.many_columns,
        in_contexts.doubly_robust,
        in_contexts.segments,
        in_contexts.picks,
        in_contexts.obp_agreement,
        in_contexts.skewed_logger,
        anytime.next_batch,
        anytime.many_batches,
        anytime.anytime_width,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of: {', '.join(PARTS)}")
    chosen = parser.parse_args().parts or list(PARTS)
    if unknown := set(chosen) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()}; choose from {', '.join(PARTS)}")
    for name in chosen:
        PARTS[name]()


if __name__ == "__main__":
    main()
