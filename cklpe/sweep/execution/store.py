"""A cell's shards on disk."""

import hashlib
from collections.abc import Iterator
from pathlib import Path

from cklpe.files.atomic import write_bytes
from cklpe.simulation.pipeline import SeedResult
from cklpe.sweep.execution.shards import FORMAT_VERSION, DamagedShardError, Shard, decode


class ShardStore:
    def __init__(self, output_dir: Path, results_key: str) -> None:
        self._folder = output_dir / "shards" / f"v{FORMAT_VERSION}-{results_key}"
        self.damaged: list[Path] = []

    def save(self, shard: Shard, content: bytes) -> Path:
        tag = hashlib.sha256(repr((shard.seeds, shard.budgets)).encode()).hexdigest()[:10]
        path = self._folder / f"seeds-{shard.seeds[0]}-{shard.seeds[-1]}-{tag}.npz"
        write_bytes(path, content)
        return path

    def read(self, path: Path) -> list[SeedResult]:
        return decode(path.read_bytes())

    def saved(self) -> Iterator[tuple[Path, list[SeedResult]]]:
        """Every whole shard. Damaged ones are set aside and listed in `damaged`."""
        for scratch in self._folder.glob(".*.part"):  # left by a driver that was killed
            scratch.unlink()
        for path in sorted(self._folder.glob("*.npz")):
            try:
                yield path, self.read(path)
            except DamagedShardError:
                path.replace(path.with_suffix(".damaged"))
                self.damaged.append(path)
