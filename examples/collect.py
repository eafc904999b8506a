"""Stands in for a real system: fills a schedule with rewards drawn from rewards.csv.

Usage: python examples/collect.py PLAN/schedule.csv
"""

import csv
import random
import sys
from pathlib import Path


def main(schedule: Path) -> None:
    with Path(__file__).with_name("rewards.csv").open() as file:
        arms = {row["arm"]: (float(row["mean"]), float(row["std"])) for row in csv.DictReader(file)}
    with schedule.open(newline="") as file:
        rows = list(csv.DictReader(file))
    rng = random.Random(rows[0]["behavior"])
    for row in rows:
        row["reward"] = row["reward"] or f"{rng.gauss(*arms[row['arm']]):.2f}"
    with schedule.open("w", newline="") as file:
        writer = csv.DictWriter(file, fieldnames=list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
