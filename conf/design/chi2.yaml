# Least mean squared weight
name: chi2
