# Policy times mean reward per arm
name: arm_means
