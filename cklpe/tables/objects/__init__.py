"""Users' models, functions and pandas objects: what they get, and how their answers are matched."""
