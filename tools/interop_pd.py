"""Run TCNOpen 3.0's process data programs against this stack, in both directions. Needs root.

Two network namespaces share a veth pair. The hello and TSN examples meet trdp-send and trdp-recv;
trdp-pd-test meets pd_patterns.py. TCNOpen does not check contents, so this side does, both those that arrive
here and those that TCNOpen prints.
"""

import argparse
import contextlib
import json
import re
import struct
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import trdp
from interop import Mismatch, Program, add_peer, expect, print_table, verdict
from lab import TRDP, Host, Lab, wait_for_line
from pd_patterns import PATTERNS, STEP, Counterpart, Pattern

OURS, THEIRS, GROUP = "10.0.1.1", "10.0.1.2", "239.2.24.1"
TSN_GROUP, ORDINARY_GROUP = "239.1.1.3", "239.1.1.2"
HELLOS, TSN_TELEGRAMS = 50, 2000
TEXT = "Hello from trdp"
# Longer than the longest timeout of trdp-pd-test, 10 s, so that a silent row shows there.
STEPS = 30
_COLOUR = re.compile(r"\x1b\[[0-9;]*[A-Za-z]")
_ROW = re.compile(r"(\d{5}) (P. ->|   <-) \[(.*)\] +(-?\d+)\n")


@contextlib.contextmanager
def _hosts() -> Iterator[tuple[Host, Host]]:
    with Lab() as lab:
        ours, theirs = lab.pair()
        # TCNOpen's examples find the interface of a group by its route.
        theirs.ip("route add 224.0.0.0/4 dev eth0")
        yield ours, theirs


class _Receiver:
    """trdp-recv, until it has `count` telegrams."""

    def __init__(self, host: Host, com_id: int, group: str | None, count: int) -> None:
        options = "--interface", OURS, "--com-id", com_id, "--count", count, "--duration", "20s", "--json"
        self._count = count
        self._process = host.start(*TRDP, "recv", *options, *(("--group", group) if group else ()))
        wait_for_line(self._process)

    def contents(self, kind: str) -> list[bytes]:
        *telegrams, summary = map(json.loads, self._process.communicate()[0].splitlines())
        expect(summary["received"] == self._count, f"{summary['received']} of {self._count} telegrams came")
        for fault in "missed", "duplicates", "restarts":
            expect(not summary[fault], f"{fault} {summary[fault]}")
        seen = {(telegram["type"], telegram["source"]) for telegram in telegrams}
        expect(seen == {(kind, THEIRS)}, f"the types and sources are {seen}")
        return [bytes.fromhex(telegram["data"]) for telegram in telegrams]


def _send(host: Host, com_id: int, destination: str, count: int, *more: str) -> None:
    options = "--interface", OURS, "--com-id", com_id, "--to", destination, "--count", count
    result = host.run(*TRDP, "send", *options, *more, check=False)
    expect(not result.returncode, f"trdp-send failed: {result.stderr.strip()}")


def _joined(host: Host, program: Program, *groups: str) -> None:
    def ready(_: str) -> bool:
        return all(group in host.run("ip", "maddr").stdout for group in groups)

    program.wait(ready, "TCNOpen did not join its group")


def from_send_hello(folder: Path, group: str | None) -> None:
    with _hosts() as (ours, theirs):
        receiver = _Receiver(ours, 1000, group, HELLOS)
        Program(theirs, folder / "sendHello", "-o", THEIRS, "-t", group or OURS, "-c", 1000, "-s", 50_000)
        for data in receiver.contents("Pd"):
            expect(re.fullmatch(rb"Hello World\0{13}|Just a Counter: \d{8}", data), f"the data is {data!r}")


def to_receive_hello(folder: Path, group: str | None) -> None:
    with _hosts() as (ours, theirs):
        where = ("-m", group) if group else ("-o", THEIRS)
        peer = Program(theirs, folder / "receiveHello", "-c", 1000, *where)
        peer.wait(lambda output: "No data yet" in output, "receiveHello did not start")
        _send(ours, 1000, group or THEIRS, HELLOS, "--cycle", "50ms", "--text", TEXT)
        peer.wait(lambda output: "Packet timed out" in output.rpartition(TEXT)[2], "no timeout followed", 10)
        # It prints the newest telegram each time it wakes: some twice and, if it is held up, some never.
        shown = re.findall(
            r"Type = (..), .*?Seq += (\d+), .*?with (\d+) Bytes:\n.*\n.*\n.*:\d+ (.*)\n", peer.output
        )
        counters = [int(counter) for _, counter, _, _ in shown]
        expect(
            len(set(counters)) >= HELLOS * 0.8, f"TCNOpen showed {len(set(counters))} of {HELLOS} telegrams"
        )
        expect(counters == sorted(counters), "TCNOpen showed counters out of order")
        seen = {(kind, int(size), text) for kind, _, size, text in shown}
        expect(seen == {("Pd", len(TEXT), TEXT)}, f"TCNOpen showed {seen}")


def from_send_tsn(folder: Path) -> None:
    with _hosts() as (ours, theirs):
        receivers = (
            _Receiver(ours, 1000, TSN_GROUP, TSN_TELEGRAMS),
            _Receiver(ours, 10000, ORDINARY_GROUP, 20),
        )
        peer = Program(theirs, folder / "sendTSN", "-V", 0, "-O", THEIRS, "-o", THEIRS)
        contents = receivers[0].contents("Pt")
        for data in receivers[1].contents("Pd"):
            expect(re.fullmatch(rb"\0{48}|Hello World, pckt \d{5}\0{25}", data), f"the data is {data!r}")

        def printed(output: str) -> list[str]:
            return re.findall(r"Send TSN PD ComID 1000, (\S+)\n", output)[:TSN_TELEGRAMS]

        peer.wait(lambda output: len(printed(output)) == TSN_TELEGRAMS, "sendTSN did not list its telegrams")
        for data, text in zip(contents, printed(peer.output), strict=True):
            seconds, microseconds = struct.unpack_from(">II", data)
            stamp = f"{time.strftime('%H:%M:%S', time.localtime(seconds))}.{microseconds:06}"
            expect(stamp == text and data[8:] == bytes(8) + text.encode() + b"\0", f"{data!r} is not {text}")


def to_receive_tsn(folder: Path) -> None:
    with _hosts() as (ours, theirs):
        # With an own address, its statistics socket takes the port and the TSN subscription gets nothing.
        peer = Program(theirs, folder / "receiveTSN", "-V", 0)
        _joined(theirs, peer, TSN_GROUP, ORDINARY_GROUP)
        data = (bytes(16) + TEXT.encode()).ljust(32, b"\0").hex()
        options = "--tsn", "--header", "pt", "--cycle", "1ms", "--send-time", "--hex", data
        _send(ours, 1000, TSN_GROUP, TSN_TELEGRAMS, *options)
        _send(ours, 10000, ORDINARY_GROUP, 20, "--cycle", "100ms", "--hex", data[32:])
        ordinary = f'Receive Standard PD ComID 10000 (16 byte): "{TEXT}"'
        peer.wait(lambda output: output.count(ordinary) == 20, "TCNOpen did not print 20 ordinary telegrams")
        latencies = re.findall(rf"Receive TSN PD ComID 1000, {TEXT}, latency (\d+)", peer.output)
        expect(
            len(latencies) == TSN_TELEGRAMS, f"TCNOpen printed {len(latencies)} of {TSN_TELEGRAMS} telegrams"
        )
        expect(max(map(int, latencies)) < 1_000_000, "TCNOpen read another send time than we meant")


def _examples(folder: Path, tsn_folder: Path | None) -> Iterator[tuple[str, ...]]:
    for group in None, GROUP:
        results = (verdict(check, folder, group) for check in (to_receive_hello, from_send_hello))
        yield "sendHello, receiveHello", f"Pd, {'multicast' if group else 'unicast'}", *results
    if tsn_folder:
        results = (verdict(check, tsn_folder) for check in (to_receive_tsn, from_send_tsn))
        yield "sendTSN, receiveTSN", "Pt at 1 ms and Pd, multicast", *results


def _judge(counterpart: Counterpart, pattern: Pattern, we_start: bool, rows: list[Any]) -> None:
    """One role of a pattern is two of TCNOpen's rows: one that it receives and one that it sends."""
    counterpart.check(pattern, we_start, STEPS // 2)
    flow = counterpart.flow(pattern, we_start=we_start, is_answer=not we_start)
    incoming = str(flow.com_id), True
    outgoing = str(pattern.answer_com_id if we_start else pattern.com_id), False
    for wanted in incoming, outgoing:
        statuses = {status for com_id, arrow, _, status in rows if (com_id, "<" in arrow) == wanted}
        expect(statuses == {"0"}, f"TCNOpen's status of ComId {wanted[0]} was {sorted(statuses)}")
    shown = [text.rstrip().encode() for com_id, arrow, text, _ in rows if (com_id, "<" in arrow) == incoming]
    try:
        flow.check(shown, STEPS // 2, zero=b".")
    except Mismatch as error:
        raise Mismatch(f"on TCNOpen's screen, {error}") from None


def _patterns(folder: Path) -> Iterator[tuple[object, ...]]:
    with _hosts() as (ours, theirs), ours.entered(), trdp.Session(OURS) as session:
        counterpart = Counterpart(session, THEIRS, GROUP)
        peer = Program(theirs, folder / "trdp-pd-test", THEIRS, OURS, GROUP)

        def run(steps: int) -> None:
            for _ in range(steps):
                counterpart.step()
                time.sleep(STEP)

        peer.wait(lambda output: "<- [" in output, "trdp-pd-test did not start", 20)
        # Until its first telegram a row shows "no data".
        run(4)
        settled = len(peer.output)
        run(STEPS)
        rows = _ROW.findall(_COLOUR.sub("", peer.output[settled:]))
        for pattern in PATTERNS:
            yield (
                f"{pattern.com_id} → {pattern.answer_com_id}",
                ", ".join(pattern.types),
                "multicast" if pattern.multicast else "unicast",
                f"{pattern.size} → {pattern.answer_size}",
                f"{pattern.cycle_ms} ms" if pattern.cycle_ms else "pulled",
                *(verdict(_judge, counterpart, pattern, we_start, rows) for we_start in (True, False)),
            )


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add_peer(parser, "--peer", "sendHello", "receiveHello", "trdp-pd-test")
    add_peer(parser, "--tsn-peer", "sendTSN", "receiveTSN", required=False)
    args = parser.parse_args()
    if not args.tsn_peer:
        print("the TSN examples are left out: give --tsn-peer", file=sys.stderr)
    heads = "Programs", "Telegrams", "trdp sends", "trdp receives"
    passed = print_table(heads, _examples(args.peer, args.tsn_peer))
    print()
    try:
        columns = "ComIds", "Exchange", "Over", "Bytes", "Cycle", "trdp starts", "trdp answers"
        passed &= print_table(columns, _patterns(args.peer))
    except Mismatch as error:
        sys.exit(f"error: {error}")
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
