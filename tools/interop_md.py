"""Run the 11 patterns of TCNOpen's trdp-md-test against this stack, in both roles. Needs root.

Three network namespaces share a bridge: a caller and two repliers. The second replier takes part only in the
two patterns that expect several replies. TCNOpen does not check contents, so this side does: all 65,336 bytes
of what arrives are compared, and what TCNOpen prints of our messages is compared with what we sent.
"""

import argparse
import contextlib
import re
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import trdp
from interop import PASS, Mismatch, Program, add_peer, expect, print_table, verdict
from lab import Host, Lab

CALLER, REPLIER, SECOND_REPLIER, GROUP = "10.0.1.1", "10.0.1.2", "10.0.1.3", "239.2.24.1"
URI = "message.test"
SIZE = 65336
TIMEOUT = 3.0
_WORDS = {"Mn": "notification", "Mr": "request", "Mp": "reply", "Mq": "reply w/cfm"}


@dataclass(frozen=True)
class Pattern:
    com_id: int
    answer: str
    """The type of the reply, or empty for a notification."""
    way: str

    @property
    def transport(self) -> Literal["udp", "tcp"]:
        return "tcp" if self.way == "TCP" else "udp"

    @property
    def group(self) -> str | None:
        return GROUP if self.way.startswith("multicast") else None

    @property
    def repliers(self) -> int:
        return 2 if self.way.endswith("2 repliers") else 1

    @property
    def exchange(self) -> str:
        return {"": "Mn", "Mp": "Mr, Mp", "Mq": "Mr, Mq, Mc"}[self.answer]


_WAYS = "TCP", "UDP", "multicast", "multicast, 2 repliers"
_KINDS = [("", way) for way in _WAYS[:3]] + [(answer, way) for answer in ("Mp", "Mq") for way in _WAYS]
PATTERNS = [Pattern(1000 * number, *kind) for number, kind in enumerate(_KINDS, 1)]


def our_text(com_id: int) -> str:
    """As long as a message allows, so that the peer prints, and we compare, every byte."""
    return "".join(f"[{com_id}/{number}]" for number in range(SIZE // 7))[: SIZE - 1]


def our_data(com_id: int) -> bytes:
    return our_text(com_id).encode() + b"\0"


def check_content(message: trdp.Reply | trdp.Request, com_id: int, kind: str) -> None:
    """The peer writes a label into one buffer, so after the label come only the ends of earlier labels."""
    expect((message.pdu.type, message.com_id) == (kind, com_id), f"got {message!r} for {kind} {com_id}")
    label = rf"<{com_id}:{SIZE}b:0> \.\.\. \d+ \({_WORDS[kind]}\)\0"
    expect(len(message.data) == SIZE, f"{len(message.data)} bytes in place of {SIZE}")
    expect(re.match(label.encode(), message.data), f"the text is {message.data[:60]!r}")
    expect(not any(message.data[64:]), "the data after the text is not zero")
    expect(message.destination_uri == URI, f"the destination URI is {message.destination_uri!r}")
    expect(message.pdu.status == 0, f"the status is {message.pdu.status}")


class Peer(Program):
    def saw(self, com_id: int, kind: str, times: int = 1) -> None:
        self.wait(
            lambda output: (
                output.count(f"incoming {_WORDS[kind]}: {com_id}/{SIZE}b") >= times
                and output.count(our_text(com_id)) >= times
            ),
            f"TCNOpen did not print our {kind} unchanged",
        )


def _call(session: trdp.Session, pattern: Pattern, peers: list[Peer]) -> None:
    message = pattern.com_id, pattern.group or REPLIER, our_data(pattern.com_id)
    options: Any = {"transport": pattern.transport, "source_uri": URI, "destination_uri": URI}
    before = [peer.output.count("incoming confirm") for peer in peers]
    if pattern.answer:
        replies = session.request_all(
            *message, repliers=pattern.repliers, timeout=TIMEOUT, retries=0, **options
        )
        sources = sorted(reply.source for reply in replies)
        expect(sources == [REPLIER, SECOND_REPLIER][: pattern.repliers], f"the replies came from {sources}")
        for reply in replies:
            check_content(reply, pattern.com_id + 1, pattern.answer)
    else:
        session.notify(*message, **options)
    for peer, confirms in zip(peers, before, strict=True):
        peer.saw(pattern.com_id, "Mr" if pattern.answer else "Mn")
        if pattern.answer == "Mq":
            wanted = confirms + 1
            peer.wait(lambda output, n=wanted: output.count("incoming confirm") == n, "no Mc reached TCNOpen")  # type: ignore[misc]
        expect("!!!" not in peer.output, "TCNOpen reported an error")


def _start_replier(host: Host, address: str, program: Path) -> Peer:
    peer = Peer(host, program, "replier", address, CALLER, GROUP)
    peer.wait(lambda _: GROUP in host.run("ip", "maddr").stdout, "TCNOpen's replier did not start")
    return peer


def as_caller(program: Path) -> dict[int, str]:
    with Lab() as lab:
        ours, *theirs = lab.bridge(3)
        peers: list[Peer] = []
        results = {}
        with ours.entered(), trdp.Session(CALLER) as session:
            for pattern in sorted(PATTERNS, key=lambda item: item.repliers):
                if len(peers) < pattern.repliers:
                    host, address = theirs[len(peers)], (REPLIER, SECOND_REPLIER)[len(peers)]
                    peers.append(_start_replier(host, address, program))
                results[pattern.com_id] = verdict(_call, session, pattern, peers)
        return results


def _no_listener(session: trdp.Session, transport: Literal["udp", "tcp"]) -> None:
    try:
        session.request(5000, REPLIER, destination_uri="nobody", transport=transport, timeout=TIMEOUT)
    except trdp.ReplierError as error:
        return expect(error.status == -3, f"the status is {error.status}")
    raise Mismatch("TCNOpen replied")


def _overlapping(session: trdp.Session) -> None:
    options: Any = {"transport": "tcp", "destination_uri": URI, "source_uri": URI}
    for call in [session.start_request(4000, REPLIER, b"x" * size + b"\0", **options) for size in range(8)]:
        check_content(call.result(), 4001, "Mp")


def _statistics(session: trdp.Session) -> None:
    values = session.statistics(REPLIER, timeout=TIMEOUT)
    expect(values["version"].startswith("3.") and values["address"] == REPLIER, f"got {values}")


def beyond_the_patterns(program: Path) -> dict[str, str]:
    with Lab() as lab:
        ours, theirs = lab.pair()
        _start_replier(theirs, REPLIER, program)
        with ours.entered(), trdp.Session(CALLER) as session:
            return {
                "Statistics, with no convention named": verdict(_statistics, session),
                "Eight requests at once on one TCP connection, of 1 to 8 bytes": verdict(
                    _overlapping, session
                ),
                "'Me' -3 for an unknown URI, over UDP": verdict(_no_listener, session, "udp"),
                "'Me' -3 for an unknown URI, over TCP": verdict(_no_listener, session, "tcp"),
            }


def _listen(session: trdp.Session, pattern: Pattern, received: list[trdp.Request]) -> None:
    def handler(request: trdp.Request) -> bytes:
        received.append(request)
        return our_data(pattern.com_id + 1)

    session.listen(
        pattern.com_id,
        handler,
        transport=pattern.transport,
        group=pattern.group,
        destination_uri=URI,
        reply_com_id=pattern.com_id + 1,
        confirm=pattern.answer == "Mq",
        confirm_timeout=TIMEOUT,
    )


def _judge(pattern: Pattern, received: list[trdp.Request], peer: Peer, first_round: str) -> None:
    expect(len(received) >= pattern.repliers, f"{len(received)} of our repliers got the message")
    for request in received[: pattern.repliers]:
        check_content(request, pattern.com_id, "Mr" if pattern.answer else "Mn")
        if pattern.answer == "Mq":
            expect(request.confirmation() == 0, "the confirmation has a status")
    if pattern.answer:
        peer.saw(pattern.com_id + 1, pattern.answer, pattern.repliers)
    expect(re.search(rf"test {pattern.com_id // 1000} : 0 errors", first_round), "TCNOpen counted an error")


def as_replier(program: Path) -> dict[int, str]:
    received: dict[int, list[trdp.Request]] = {pattern.com_id: [] for pattern in PATTERNS}
    with Lab() as lab, contextlib.ExitStack() as sessions:
        theirs, *ours = lab.bridge(3)
        for number, host in enumerate(ours, 1):
            with host.entered():
                session = sessions.enter_context(trdp.Session("eth0"))
                for pattern in PATTERNS:
                    if pattern.repliers >= number:
                        _listen(session, pattern, received[pattern.com_id])
        peer = Peer(theirs, program, "caller", CALLER, REPLIER, GROUP, "", 2)
        peer.wait(lambda output: re.search(r"test 11 : \d+ errors", output), "TCNOpen did not finish", 150)
        output = peer.output
        return {item.com_id: verdict(_judge, item, received[item.com_id], peer, output) for item in PATTERNS}


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add_peer(parser, "--peer", "trdp-md-test")
    program = parser.parse_args().peer / "trdp-md-test"
    try:
        columns = as_caller(program), as_replier(program)
        further = beyond_the_patterns(program)
    except Mismatch as error:
        sys.exit(f"error: {error}")
    rows = [
        (item.com_id, item.exchange, item.way, *(column[item.com_id] for column in columns))
        for item in PATTERNS
    ]
    passed = print_table(("ComId", "Exchange", "Over", "trdp calls", "trdp replies"), rows)
    print()
    print_table(("Also asked of TCNOpen's replier", "Result"), further.items())
    return int(not passed or set(further.values()) != {PASS})


if __name__ == "__main__":
    sys.exit(main())
