# The paper's three-arm example
name: three_arm
