# Doubly robust, trusting the model where a weight is large
name: switch_dr
features: true  # whether the reward model sees the contexts' features; false is faster
