"""Stands in for a real shop: fills in a schedule with the profit of each visit.

Usage: python examples/collect.py PLAN/schedule.csv
"""

import csv
import random
import sys
from pathlib import Path


def read(path: Path) -> list[dict[str, str]]:
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def main(schedule: Path) -> None:
    rows = read(schedule)
    source = "segment_rewards.csv" if "context" in rows[0] else "rewards.csv"
    profits = {
        (row.get("context"), row["arm"]): (float(row["mean"]), float(row["std"]))
        for row in read(Path(__file__).with_name(source))
    }
    rng = random.Random(rows[0]["behavior"])
    for row in rows:
        row["reward"] = (
            row["reward"] or f"{rng.gauss(*profits[row.get('context'), row['arm']]):.2f}"
        )
    with schedule.open("w", newline="") as file:
        writer = csv.DictWriter(file, fieldnames=list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
