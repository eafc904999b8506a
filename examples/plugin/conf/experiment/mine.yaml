# @package _global_
study:
  description: "A flattened barycenter beside the paper's method."
  baseline: {design: barycenter}
  methods:
    - design=barycenter clusters=1,10
    - design=tempered design.power=0.25,0.5 clusters=1
seeds: 10
