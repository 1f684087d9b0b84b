"""Historian and spreadsheet exports, read as a stream of samples. See docs/history.md."""

from embedsysid.history.reader import History, open_history
from embedsysid.parsing.options import ReadOptions

__all__ = ["History", "ReadOptions", "open_history"]
