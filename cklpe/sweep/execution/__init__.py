"""Computing cells: shards, their scheduler, Ray and the shard store."""
