# Classifiers trained on scikit-learn's handwritten digits; the right class pays 1
name: digits
seed: 0  # of the split and the classifiers
items: 600  # held-out rows, which are the contexts; at most half of all rows
exploration: 0.05  # chance that a policy plays a random class
