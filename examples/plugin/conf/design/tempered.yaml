_target_: mine.tempered
power: 0.5
