# Classifiers trained on your own table; the right class pays 1
name: classification
table: null  # path of the features and labels
label_column: label  # the column of classes; all others are features
seed: 0  # of the split and the classifiers
items: 600  # held-out rows, which are the contexts; at most half of all rows
exploration: 0.05  # chance that a policy plays a random class
