"""The simulator's end of a serial cable: a TCP port, or a pseudo-terminal."""

import os
import select
import socket
import sys
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from embedsysid_sim.servers import HOST

from embedsysid.errors import InputError

POLL = 0.05  # seconds between looks at whether to stop


class Wire(ABC):
    """Serves one client at a time. Its callbacks run on the wire's thread."""

    def __init__(self, greeting: Callable[[], bytes], receive: Callable[[bytes], None]) -> None:
        self._greeting, self._receive = greeting, receive
        self._stopping, self.connected = threading.Event(), threading.Event()
        self._thread: threading.Thread | None = None

    @property
    @abstractmethod
    def url(self) -> str: ...

    @abstractmethod
    def send(self, data: bytes) -> None:
        """Waits for a client that is slow. With no client the bytes are lost, as on a cable."""

    @abstractmethod
    def _plug(self) -> None: ...

    @abstractmethod
    def _unplug(self) -> None: ...

    @abstractmethod
    def _attend(self) -> None:
        """Wait a moment for a client, or for its bytes."""

    def start(self) -> None:
        self._plug()
        self._stopping.clear()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def _run(self) -> None:
        while not self._stopping.is_set():
            self._attend()

    def stop(self) -> None:
        if self._thread:
            self._stopping.set()
            self._thread.join()
            self._thread = None
            self.connected.clear()
            self._unplug()


class SocketWire(Wire):
    def __init__(self, port: int, greeting: Callable[[], bytes], receive: Callable[[bytes], None]) -> None:
        super().__init__(greeting, receive)
        self._port = port
        self._client: socket.socket | None = None

    @property
    def url(self) -> str:
        return f"socket://{HOST}:{self._port}"

    def _plug(self) -> None:
        self._listener = socket.create_server((HOST, self._port))
        self._port = self._listener.getsockname()[1]

    def _unplug(self) -> None:
        self._listener.close()
        self._hang_up()

    def _hang_up(self) -> None:
        self.connected.clear()
        client, self._client = self._client, None
        if client:
            with suppress(OSError):
                client.shutdown(socket.SHUT_RDWR)  # which also ends a send that is waiting
            client.close()

    def _attend(self) -> None:
        ready = select.select([self._listener, *filter(None, [self._client])], [], [], POLL)[0]
        try:
            if self._client in ready:
                if data := self._client.recv(1 << 16):
                    self._receive(data)
                else:
                    self._hang_up()
            elif ready:  # a new client displaces the old, which may be dead
                self._hang_up()
                client, _ = self._listener.accept()
                client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                client.sendall(self._greeting())
                self._client = client
                self.connected.set()
        except OSError:
            self._hang_up()

    def send(self, data: bytes) -> None:
        if client := self._client:
            with suppress(OSError):
                client.sendall(data)


class TerminalWire(Wire):
    """Each start makes a new pseudo-terminal, so clients find it through a symbolic link at `path`."""

    def __init__(self, path: Path, greeting: Callable[[], bytes], receive: Callable[[bytes], None]) -> None:
        super().__init__(greeting, receive)
        if sys.platform == "win32":
            raise InputError("Windows has no pseudo-terminals. Leave out --pty")
        self._path = path.absolute()
        if os.path.lexists(path) and not (path.is_symlink() and str(path.readlink()).startswith("/dev/")):
            raise InputError(f"{path} exists. Give --pty a new name")

    @property
    def url(self) -> str:
        return str(self._path)

    def _plug(self) -> None:
        import tty  # POSIX only

        self._master, other = os.openpty()
        tty.setraw(other)
        os.set_blocking(self._master, False)
        self._path.unlink(missing_ok=True)
        self._path.symlink_to(os.ttyname(other))
        os.close(other)

    def _unplug(self) -> None:
        self._path.unlink(missing_ok=True)
        os.close(self._master)

    def _attend(self) -> None:
        try:
            ready = select.select([self._master], [], [], POLL)[0]
            data = os.read(self._master, 1 << 16) if ready else b""
        except BlockingIOError:
            return
        except OSError:  # nobody has the other end open
            self.connected.clear()
            time.sleep(POLL)
            return
        if not self.connected.is_set():
            with suppress(OSError):
                os.write(self._master, self._greeting())
            self.connected.set()
        if data:
            self._receive(data)

    def send(self, data: bytes) -> None:
        while data and self.connected.is_set() and not self._stopping.is_set():
            try:
                data = data[os.write(self._master, data) :]
            except BlockingIOError:
                time.sleep(0.001)
            except OSError:
                return
