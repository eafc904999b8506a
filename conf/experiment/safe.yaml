# @package _global_
study:
  description: "The safe policy over its uniform share λ, beside the plain barycenter."
  problems:
    - problem=paper
    - problem=lone_best
  methods:
    - design=barycenter
    - design=safe design.uniform_share=0.01,0.03,0.1,0.3,0.5,0.7,0.9
clusters: 1
