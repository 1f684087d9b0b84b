"""A gateway that publishes each row to a broker on this computer, as one JSON message."""

import argparse
import json
import math
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from embedsysid_sim.feed import Feed, Row
from embedsysid_sim.record import Record
from embedsysid_sim.servers import HOST, Server
from paho.mqtt.client import MQTTMessage

from embedsysid.errors import InputError
from embedsysid.links.broker import Broker, Connection
from embedsysid.parsing.times import format_time

SAMPLES, ESTIMATES = "embedsysid-sim/samples", "embedsysid-sim/estimates"
TIMEOUT = 5.0  # seconds


class MqttServer(Server):
    OPTIONS = ("port", "username")
    impossible_faults = ()

    def __init__(
        self, feed: Feed, outputs: Sequence[str], record: Record, options: argparse.Namespace
    ) -> None:
        super().__init__(feed, outputs, record, options)
        if not self._port:
            raise InputError(
                "--link mqtt publishes to a broker on this computer. Start one, and give its --port"
            )
        self._broker = Broker(HOST, self._port, TIMEOUT, options.username, self._password())
        self._connection: Connection | None = None
        self._reached = False

    def table(self) -> dict[str, Any]:
        return {
            "kind": "mqtt",
            "url": f"mqtt://{HOST}:{self._port}",
            **self._login_keys(),
            "topic": SAMPLES,
            "time_field": "time",
            "outputs": {name: f"{ESTIMATES}/{re.sub('[+#]', '_', name)}" for name in self._outputs},
        }

    def start(self) -> None:
        try:
            self._connection = Connection(self._broker, [f"{ESTIMATES}/#"], self._take_estimate)
            self._reached = True
        except OSError as error:
            if not self._reached:  # later, the broker may be restarting
                raise InputError(
                    f"cannot use a broker on port {self._port} ({error or 'no answer'}). "
                    f"Start one, such as with: mosquitto -p {self._port}"
                ) from None

    def stop(self) -> None:
        if self._connection:
            self._connection.close()
            self._connection = None

    def show(self, row: Row) -> None:
        if row.lost:
            return
        message: dict[str, Any] = {"time": format_time(row.time, self._feed.clock)}
        for tag, value, good in zip(self._feed.tags, row.values.tolist(), row.good, strict=True):
            message[tag] = (
                value if good else {"value": value, "quality": "bad"} if math.isfinite(value) else None
            )
        if not self._connection:
            self.start()
        try:
            if self._connection:
                self._connection.publish(SAMPLES, row.damage(json.dumps(message).encode()))
        except OSError:
            self.stop()

    def _take_estimate(self, message: MQTTMessage) -> None:
        with suppress(OSError):  # from a full disk, which must not kill the network thread
            try:
                got = json.loads(message.payload)
                self._record.add(
                    *(got[key] for key in ("time", "sensor", "estimate", "quality", "heartbeat"))
                )
            except (ValueError, TypeError, KeyError, RecursionError):
                self._record.add_unreadable(bytes(message.payload))
