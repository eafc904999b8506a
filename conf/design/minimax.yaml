# Least largest weight; the best one-shot design
name: minimax
