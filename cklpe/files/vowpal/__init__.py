"""Vowpal Wabbit's logs: cb and cb_adf as text, and its two forms of JSON."""

from cklpe.files.vowpal.actions import ActionLists, VowpalTable
from cklpe.files.vowpal.dsjson import open_json_or_events
from cklpe.files.vowpal.text import is_vowpal_text, open_vowpal_text

__all__ = [
    "ActionLists",
    "VowpalTable",
    "is_vowpal_text",
    "open_json_or_events",
    "open_vowpal_text",
]
