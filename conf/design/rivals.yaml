# Aimed at what would separate the winner from its rivals; suits arm_means
name: rivals
