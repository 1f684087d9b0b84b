"""The SQLite store of samples, estimates, events and checkpoints. See docs/store.md."""

from embedsysid.runtime.store.layout import Block, Layout
from embedsysid.runtime.store.reader import Event, LabValue, StoreReader
from embedsysid.runtime.store.writer import Store

__all__ = ["Block", "Event", "LabValue", "Layout", "Store", "StoreReader"]
