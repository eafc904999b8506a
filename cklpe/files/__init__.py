"""Bytes to a frame: container, encoding, dialect and numbers. Knows no arm or policy."""
