# Least largest weight
name: minimax
