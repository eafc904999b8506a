"""Checks on a log, before its ranking is believed. docs/logs.md lists them for users.

Where a column's meaning is plain, a check puts it to use and leaves a note. Otherwise it records a
doubt, which the verdict carries, with the flag that settles it either way. The statistical checks
share a false alarm rate of under 1%, however many rows and arms a clean log has. Each
`_ALPHA` is one check's part of that, and benchmarks/verdicts.py measures the whole.
"""
