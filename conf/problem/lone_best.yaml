# The paper's, with one best policy alone on its arm; same options
defaults:
  - paper
name: lone_best
