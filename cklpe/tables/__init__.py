"""A frame to policies, logs, rewards and plans: what the columns mean."""
