# Also runs that go on in batches until the rule of select --anytime stops them
name: anytime
runs: 2  # stopped runs per seed
limit: 1000000000  # samples at which a run is given up
