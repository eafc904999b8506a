# Least mean squared Hellinger distance
name: hellinger
