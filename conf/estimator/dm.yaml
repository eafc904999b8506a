# The reward model's own value of each policy; biased by the model
name: dm
features: true  # whether the reward model sees the contexts' features; false is faster
