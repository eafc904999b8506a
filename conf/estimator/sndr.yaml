# Doubly robust, with the correction's weights normalised by their sum
name: sndr
features: true  # whether the reward model sees the contexts' features; false is faster
