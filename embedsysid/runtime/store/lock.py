"""One writer to a store.

The lock is an open transaction on an empty database beside the store. SQLite knows how to lock a file on
every system, and the system lets go when the process dies.
"""

import sqlite3
from contextlib import closing
from pathlib import Path

from embedsysid.errors import InputError

PATIENCE = 0.5  # seconds; `is_locked` holds the file for an instant


def lock_path(store: Path) -> Path:
    return Path(f"{store.resolve()}-lock")


def acquire(store: Path) -> sqlite3.Connection:
    """Closing the result releases the lock."""
    lock = sqlite3.connect(lock_path(store), timeout=PATIENCE, isolation_level=None)
    try:
        lock.execute("PRAGMA journal_mode = MEMORY")
        lock.execute("BEGIN EXCLUSIVE")
    except sqlite3.Error as error:
        lock.close()
        if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
            raise
        raise InputError(
            f"{store}: another process is writing to this store. Stop it, or name another store"
        ) from None
    return lock


def is_locked(store: Path) -> bool:
    try:
        with closing(sqlite3.connect(f"{lock_path(store).as_uri()}?mode=ro", timeout=0, uri=True)) as lock:
            lock.execute("PRAGMA user_version")
    except sqlite3.Error as error:
        return error.sqlite_errorcode == sqlite3.SQLITE_BUSY
    return False
