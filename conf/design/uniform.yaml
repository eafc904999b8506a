# Every arm alike
name: uniform
