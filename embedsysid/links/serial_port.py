"""Lines on a serial port, or on any URL that pyserial opens."""

import select
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import serial

from ..errors import InputError, one_of
from ..samples import Samples
from ..tables import Table, text
from .line_link import LINE_KEYS, LineLink
from .lines import HeaderMismatch
from .link import LinkError, Needs

PORT_KEYS = ("baud", "data_bits", "parity", "stop_bits")
PARITIES = {"none": "N", "even": "E", "odd": "O"}
POLL = 0.05  # seconds that a read waits where select cannot, as on a Windows port


def port_settings(table: Table) -> dict[str, Any]:
    """The keywords that pyserial and pymodbus take."""
    return {
        "baudrate": table.whole("baud", 9600, 50, 20_000_000),
        "bytesize": table.whole("data_bits", 8, 7, 8),
        "parity": PARITIES[one_of("parity", table.get("parity", "none"), PARITIES)],
        "stopbits": table.whole("stop_bits", 1, 1, 2),
    }


class SerialLink(LineLink):
    def __init__(self, content: Mapping[str, Any], needs: Needs) -> None:
        table = Table(content, (*LINE_KEYS, "url", "timeout", *PORT_KEYS))
        super().__init__(table, needs)
        self._url = text("url", table["url"])
        self._write_timeout = table.real("timeout", 2.0, 0, 60, above=True)
        settings = port_settings(table)
        try:
            self._port = serial.serial_for_url(self._url, do_not_open=True, exclusive=True, **settings)
        except (ValueError, OSError) as error:
            raise InputError(f"url: {error}. Name a port, or write socket://HOST:PORT") from None
        self._selectable = False

    def describe(self) -> str:
        return f"serial {self._url}"

    @contextmanager
    def _transport(self) -> Iterator[None]:
        try:
            yield
        except serial.SerialTimeoutException:
            raise LinkError(f"{self.describe()}: the other end does not take the replies") from None
        except Exception as error:  # unplugging raises SerialException, OSError or termios.error
            raise LinkError(f"{self.describe()}: {error}") from None

    def open(self) -> None:
        self.close()
        self._start_afresh()
        with self._transport():
            self._port.timeout = POLL
            if self._url.startswith("socket://"):
                # Opening would throw away the first bytes from the server, such as its header line.
                self._port.reset_input_buffer = lambda: None  # type: ignore[method-assign]
            if not self._url.startswith("rfc2217://"):  # which has no such setting
                self._port.write_timeout = self._write_timeout
            self._port.open()
            with suppress(OSError):
                self._port.fileno()
                self._port.timeout, self._selectable = 0, True

    def close(self) -> None:
        with suppress(Exception):
            self._port.close()

    def read(self, timeout: float) -> Samples | None:
        try:
            return super().read(timeout)
        except HeaderMismatch as error:  # noise can do that to a header, so it must not end the run
            raise LinkError(f"{self.describe()}: {error}") from None

    def _receive(self, timeout: float) -> bytes:
        with self._transport():
            if self._selectable:
                return self._port.read(1 << 16) if select.select([self._port], [], [], timeout)[0] else b""
            return self._port.read(max(self._port.in_waiting, 1))

    def _send(self, data: bytes) -> None:
        with self._transport():
            self._port.write(data)
