# Successive halving, a baseline; needs clusters=1 and ips or arm_means
name: halving
