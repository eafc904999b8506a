# Pessimistic importance sampling; needs rewards that are never negative
name: smoothed
