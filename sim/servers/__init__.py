"""A stand-in for the DCS on each kind of link. All of them stay on loopback."""

import argparse
import os
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

from embedsysid_sim.faults import WIRE_FAULTS
from embedsysid_sim.feed import Feed, Row
from embedsysid_sim.record import Record

from embedsysid.errors import InputError
from embedsysid.links.outputs import QUALITY_CODES

HOST = "127.0.0.1"
PASSWORD_VARIABLE = "EMBEDSYSID_SIM_PASSWORD"
QUALITY_NAMES = {code: name for name, code in QUALITY_CODES.items()}


class Server(ABC):
    """`start` and `stop` may alternate, and the address stays the same."""

    OPTIONS: ClassVar[tuple[str, ...]]  # which of the options for single links it takes
    polled = False
    impossible_faults: Sequence[str] = WIRE_FAULTS

    def __init__(
        self, feed: Feed, outputs: Sequence[str], record: Record, options: argparse.Namespace
    ) -> None:
        self._feed, self._outputs, self._record, self._options = feed, outputs, record, options
        self._port: int = options.port or 0

    @abstractmethod
    def table(self) -> dict[str, Any]:
        """The [link] table that connects to it, once it has started."""

    @abstractmethod
    def start(self) -> None: ...

    @abstractmethod
    def stop(self) -> None:
        """Drop the connections, and accept none. Does nothing on a stopped server."""

    @abstractmethod
    def show(self, row: Row) -> None:
        """Make a row the present one. A polled server gets its first before it starts."""

    def wait_for_client(self) -> None:  # noqa: B027
        """Where a server can tell, wait until its first row would be received."""

    def close(self) -> None:
        self.stop()

    def _password(self) -> str | None:
        if self._options.username and not os.environ.get(PASSWORD_VARIABLE):
            raise InputError(f"--username needs a password. Put it in the variable {PASSWORD_VARIABLE}")
        return os.environ[PASSWORD_VARIABLE] if self._options.username else None

    def _login_keys(self) -> dict[str, str]:
        username = self._options.username
        return {"username": username, "password_env": PASSWORD_VARIABLE} if username else {}

    def _cannot_listen(self) -> InputError:
        return InputError(f"cannot listen on port {self._port}. Choose another --port, or leave it out")
