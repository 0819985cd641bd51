"""One device of tools/consist.py: who talks to whom, the XML that says so, and the program that runs it.

The program notes everything in a journal, one unbuffered line each, so that SIGKILL loses none of it.
"""

import functools
import os
import select
import sys
import time
import zlib
from dataclasses import dataclass
from typing import Any

import trdp
from trdp.config import Telegram, load

CAR = 8
CYCLE = 0.5
TIMEOUT = 2.5
TICKS_PER_CALL = 2
STATUS, SAFE, ASK_UDP, ASK_TCP = 1000, 2000, 3000, 3001
"""A device sends STATUS and SAFE plus its number."""
TRAILER = 16


@dataclass(frozen=True)
class Plan:
    """Devices count from 1. The partners for SDT and calls are an odd number away."""

    count: int

    def ahead(self, number: int, steps: int) -> int:
        return (number - 1 + steps) % self.count + 1

    def replier(self, number: int) -> int:
        return self.ahead(number, 3)

    def receivers(self, com_id: int) -> list[int]:
        """A status goes to the rest of the car, and safe data to the next device."""
        sender = sender_of(com_id)
        if com_id > SAFE:
            return [self.ahead(sender, 1)]
        return [
            other for other in range(1, self.count + 1) if other != sender and _car(other) == _car(sender)
        ]

    def xml(self, number: int) -> str:
        telegrams = [
            self._process_data(base + sender, "source" if sender == number else "sink")
            for base in (STATUS, SAFE)
            for sender in range(1, self.count + 1)
            if number in (sender, *self.receivers(base + sender))
        ]
        telegrams += [
            f'<telegram com-id="{com_id}" data-set-id="{STATUS}" type="source-sink">'
            f'<md-parameter protocol="{protocol}" reply-timeout="{TIMEOUT * 1e6:.0f}"/>'
            f'<destination uri="10.0.1.{self.replier(number)}"/></telegram>'
            for com_id, protocol in ((ASK_UDP, "udp"), (ASK_TCP, "tcp"))
        ]
        fields = "".join(f'<element name="{name}" type="UINT32"/>' for name in ("life", "device", "tick"))
        return (
            f'<device host-name="device{number}"><bus-interface-list>'
            f'<bus-interface name="eth0" host-ip="10.0.1.{number}">{"".join(telegrams)}</bus-interface>'
            f'</bus-interface-list><data-set-list><data-set id="{STATUS}" name="Status">{fields}'
            '<element name="signals" type="UINT16" array-size="64"/></data-set>'
            f'<data-set id="{SAFE}" name="Safe">{fields}'
            f'<element name="sdt_trailer" type="UINT8" array-size="{TRAILER}"/></data-set>'
            "</data-set-list></device>"
        )

    def _process_data(self, com_id: int, kind: str) -> str:
        sender, safe = sender_of(com_id), ""
        destination = f"239.1.0.{_car(sender)}"
        if com_id > SAFE:
            destination = f"10.0.1.{self.ahead(sender, 1)}"
            safe = (
                f'<sdt-parameter smi1="{com_id}" udv="1" tx-period="{CYCLE * 1000:.0f}" '
                f'rx-period="{CYCLE * 500:.0f}" n-rxsafe="{2 * TIMEOUT / CYCLE:.0f}"/>'
            )
        return (
            f'<telegram com-id="{com_id}" data-set-id="{com_id - sender}" type="{kind}">'
            f'<pd-parameter cycle="{CYCLE * 1e6:.0f}" timeout="{TIMEOUT * 1e6:.0f}"/>'
            f'<source uri1="10.0.1.{sender}">{safe}</source><destination uri="{destination}"/></telegram>'
        )


def sender_of(com_id: int) -> int:
    return com_id % 1000


def _car(number: int) -> int:
    return (number - 1) // CAR + 1


def identity(com_id: int, sequence: int, data: bytes) -> tuple[int, int, int, int]:
    """What tells a telegram from all others: its ComId, its sender's life, its counter, and its content."""
    return com_id, int.from_bytes(data[:4]), sequence, zlib.crc32(data)


class _Device:
    def __init__(self, description: str, journal: str, number: int, life: int) -> None:
        self._journal = os.open(journal, os.O_WRONLY | os.O_APPEND)
        self._name = {"life": life, "device": number}
        device = load(description)
        if device.warnings:
            sys.exit(str(device.warnings[0]))
        self._messages = [telegram for telegram in device.telegrams if telegram.kind == "md"]
        self._calls: list[trdp.Call] = []
        self.session = trdp.Session.from_config(
            device,
            data={STATUS + number: self._name},
            callback=lambda telegram: self._heard("safe" if telegram.com_id > SAFE else "got", telegram),
            on_event=lambda event: self.note("event", event.kind, event.com_id or 0),
        )
        self._publishers = [self.session.publishers[base + number] for base in (STATUS, SAFE)]
        for telegram in device.telegrams:
            if telegram.kind == "md":
                self.session.listen(
                    telegram.com_id, self._serve, dataset=telegram.dataset, reply_dataset=telegram.dataset
                )
            elif telegram.receives and telegram.sdt:
                # A sink samples and may pass a telegram over, so a plain subscription does the accounts.
                self.session.subscribe(telegram.com_id, callback=functools.partial(self._heard, "got"))

    def note(self, *words: object) -> None:
        os.write(self._journal, " ".join(map(str, (time.time_ns(), *words))).encode() + b"\n")

    def _heard(self, word: str, telegram: trdp.Telegram) -> None:
        self.note(word, *identity(telegram.com_id, telegram.sequence, telegram.data))

    def _serve(self, request: trdp.Request) -> Any:
        values = request.values
        self.note("served", values["device"], values["life"], values["tick"])
        return values | {"signals": values["signals"][::-1]}

    def tick(self, tick: int) -> None:
        values: dict[str, Any] = self._name | {"tick": tick}
        self._publishers[1].put(values)
        values["signals"] = [(tick + index) % 65536 for index in range(64)]
        self._publishers[0].put(values)
        if tick % TICKS_PER_CALL == 0:
            self._ask(self._messages[tick // TICKS_PER_CALL % 2], values)

    def _ask(self, telegram: Telegram, values: dict[str, Any]) -> None:
        def ended(call: trdp.Call) -> None:
            try:
                right = call.result().values == values | {"signals": values["signals"][::-1]}
                self.note("ended", values["tick"], "replied" if right else "wrong_reply")
            except trdp.TrdpError as error:
                self.note("ended", values["tick"], type(error).__name__)

        options: Any = {"transport": telegram.transport, "dataset": telegram.dataset, "callback": ended}
        self.note("asked", values["tick"])
        call = self.session.start_request(
            telegram.com_id, telegram.destinations[0].host, values, timeout=telegram.timeout, **options
        )
        self._calls = [*(each for each in self._calls if not each.done), call]

    def fall_silent(self) -> None:
        for publisher in self._publishers:
            publisher.close()
            self.note("sent", publisher.com_id, publisher.counters()["sent"])
        while not all(call.done for call in self._calls):
            time.sleep(0.05)
        self.note("silent")


def main(description: str, journal: str, number: str, life: str, leak: str = "") -> None:
    """A line on standard input ends the sending, and the end of the input ends the program."""
    device = _Device(description, journal, int(number), int(life))
    with device.session as session:
        device.note("ready")
        start, tick, leaked = time.monotonic(), 0, []
        # Late ticks are made up for, because SDT takes a counter that falls behind for latency.
        while not select.select([sys.stdin], [], [], max(0, start + tick * CYCLE - time.monotonic()))[0]:
            device.tick(tick)
            tick += 1
            if leak:
                leaked.append((os.dup(0), os.urandom(200_000)))
        device.fall_silent()
        sys.stdin.read()
        device.note("missed", sum(each.counters()["missed"] for each in session.subscriptions.values()))


if __name__ == "__main__":
    main(*sys.argv[1:])
