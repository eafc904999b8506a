# The same, with weights normalised by their sum
name: snips
