# Doubly robust, with large weights shrunk
name: shrunk_dr
features: true  # whether the reward model sees the contexts' features; false is faster
