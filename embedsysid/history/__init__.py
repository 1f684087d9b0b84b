"""Historian and spreadsheet exports, read as a stream of samples. See docs/history.md."""

from . import options, times
from .options import ReadOptions
from .reader import History, open_history

__all__ = ["History", "ReadOptions", "open_history", "options", "times"]
