"""The store's tables, and how to tell a store from any other file."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager

from embedsysid.errors import InputError

APPLICATION_ID = int.from_bytes(b"ESYS")
VERSION = 1
TABLES = (
    "layouts (id INTEGER PRIMARY KEY, description TEXT NOT NULL)",
    "blocks (first_row INTEGER PRIMARY KEY, row_count INTEGER NOT NULL, layout INTEGER NOT NULL,"
    " earliest REAL, latest REAL, records BLOB NOT NULL)",
    "lab_values (id INTEGER PRIMARY KEY AUTOINCREMENT, next_row INTEGER NOT NULL, sensor TEXT NOT NULL,"
    " target TEXT NOT NULL, sampled_at REAL NOT NULL, value REAL NOT NULL, outcome TEXT NOT NULL)",
    "checkpoints (sensor TEXT PRIMARY KEY, next_row INTEGER NOT NULL, last_lab_value INTEGER NOT NULL,"
    " origin TEXT, model_file BLOB NOT NULL)",
    "events (id INTEGER PRIMARY KEY, time REAL NOT NULL, sample_time REAL, level TEXT NOT NULL,"
    " kind TEXT NOT NULL, sensor TEXT, text TEXT NOT NULL)",
    "status (id INTEGER PRIMARY KEY CHECK (id = 1), snapshot TEXT NOT NULL)",
)
DAMAGED = "the store is damaged ({}). Restore a copy, or move it away to start a new one"


def has_tables(database: sqlite3.Connection) -> bool:
    """False for an empty database. Any other that is not a store of this format is refused."""
    application, version, tables = database.execute(
        "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, pragma_user_version"
    ).fetchone()
    if not (application or version or tables):
        return False
    if application != APPLICATION_ID:
        raise InputError("this is another program's database, not an embedsysid store. Name another file")
    if version != VERSION:
        raise InputError(
            f"the store has format version {version}, and this release reads {VERSION}. Upgrade embedsysid"
        )
    return True


def create_tables(database: sqlite3.Connection) -> None:
    statements = [f"CREATE TABLE {table}" for table in TABLES]
    statements += ["CREATE INDEX lab_values_by_sensor ON lab_values (sensor)"]
    statements += [f"PRAGMA application_id = {APPLICATION_ID}", f"PRAGMA user_version = {VERSION}"]
    database.executescript(";\n".join(["BEGIN", *statements, "COMMIT"]))


@contextmanager
def explained(path: object) -> Iterator[None]:
    """Turn SQLite's errors into messages for the user."""
    try:
        yield
    except sqlite3.DatabaseError as error:
        name = getattr(error, "sqlite_errorname", "")
        if name == "SQLITE_NOTADB":
            cause = "this is not an embedsysid store. Name another file"
        elif name.startswith(("SQLITE_CORRUPT", "SQLITE_ERROR")):
            cause = DAMAGED.format(error)
        else:
            cause = (
                f"cannot use the store ({error}). Check the disk's free space and the folder's permissions"
            )
        raise InputError(f"{path}: {cause}") from None
