"""Historian and spreadsheet exports, read as a stream of samples. See docs/history.md."""

from embedsysid.history import options, times
from embedsysid.history.options import ReadOptions
from embedsysid.history.reader import History, open_history

__all__ = ["History", "ReadOptions", "open_history", "options", "times"]
