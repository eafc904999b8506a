# Doubly robust: the reward model, corrected by importance sampling
name: dr
features: true  # whether the reward model sees the contexts' features; false is faster
