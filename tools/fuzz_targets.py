"""What tools/fuzz.py feeds, and what must hold. A target takes any bytes and raises only on a finding."""

import contextlib
import io
import itertools
import json
import logging
import random
import struct
import tempfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import trdp
from trdp import config, tsn
from trdp._errors import DecodeError, ParameterError, TrdpError
from trdp.analysis._report import Report
from trdp.cli.main import parser_for
from trdp.dataset import LOCATION, Dataset, Element
from trdp.dataset._types import NUMBERS, TYPES
from trdp.sdt import Parameters
from trdp.testing import Network
from trdp.wire import frame, pdu, statistics, train
from trdp.wire.stream import Framer

ROOT = Path(__file__).resolve().parent.parent
_GROUP = "239.1.1.3"
_PEERS = ("10.0.1.2", "10.0.1.3", "10.0.2.2", "0.0.0.0")
_ENVELOPE = frame.Envelope(
    source_mac=bytes(6), destination_mac=bytes(6), source=1, destination=2, source_port=3, port=4, vlan=5
)
_QUERY = train.dns_query(1, "a.b")


def _vectors(*names: str) -> list[bytes]:
    files = (json.loads((ROOT / f"tests/vectors/{name}.json").read_text()) for name in names)
    return [bytes.fromhex(item["hex"]) for items in files for item in items if len(item["hex"]) < 4000]


def _files(*patterns: str, size: int | None = None) -> list[bytes]:
    return [path.read_bytes()[:size] for pattern in patterns for path in sorted(ROOT.glob(pattern))]


def _repaired(datagram: bytes) -> bytes:
    """With a true FCS, which no fuzzer would guess."""
    if datagram[4:5] == b"\2":
        end = 16 if datagram[3] & 1 else 12
    else:
        end = 112 if datagram[6:7] == b"M" else 36
    return datagram[:end] + zlib.crc32(datagram[:end]).to_bytes(4, "little") + datagram[end + 4 :]


@contextlib.contextmanager
def _file(data: bytes, suffix: str) -> Iterator[str]:
    with tempfile.NamedTemporaryFile(suffix=suffix, buffering=0) as file:
        file.write(data)
        yield file.name


class _Swallowed(logging.Handler):
    """A session logs an exception and carries on; here that is a finding."""

    def emit(self, record: logging.LogRecord) -> None:
        record.getMessage()
        if record.exc_info and record.exc_info[1]:
            raise record.exc_info[1]


@contextlib.contextmanager
def _strict_log() -> Iterator[None]:
    log, handler = logging.getLogger("trdp"), _Swallowed()
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)


_parsers = {verb: parser_for(verb) for verb in ("config", "decode", "tsn")}


def _command(verb: str, *arguments: str) -> None:
    """Run a verb. Its output must be JSON if that was asked for, and never drive the terminal."""
    args, output = _parsers[verb].parse_args(arguments), io.StringIO()
    with _strict_log(), contextlib.redirect_stdout(output), contextlib.redirect_stderr(io.StringIO()):
        args.run(args)
    text = output.getvalue()
    assert not set(text) & set("\x1b\x07\x9b\r"), "a control character was printed"
    if "--json" in arguments:
        for line in text.split("\n")[:-1]:
            json.loads(line, parse_constant=_no_constant)


def _no_constant(name: str) -> None:
    raise AssertionError(f"{name} is not JSON")


def datagrams(data: bytes) -> None:
    """What decodes survives encoding; a frame gives back its datagram, and fails with a changed byte."""
    for datagram in (data, _repaired(data)):
        try:
            telegram = trdp.decode(datagram)
        except DecodeError:
            continue
        assert len(telegram.data) <= pdu.MAX_DATA[telegram.format] and telegram.data in datagram
        again = trdp.decode(trdp.encode(telegram))
        # Four bytes that are a short header's data or a long header's FCS leave the format open.
        assert again == telegram or {again.format, telegram.format} == {"tsn16", "tsn20"}
    with contextlib.suppress(DecodeError):
        frame.parse_udp(data, frame.split_ethernet(data)[2])
    framed = bytearray(_ENVELOPE.headers(data) + data)
    at = frame.split_ethernet(bytes(framed))[2]
    assert frame.parse_udp(bytes(framed), at).payload == data
    if data:
        framed[-1] ^= 1
        with contextlib.suppress(DecodeError):
            frame.parse_udp(bytes(framed), at)
            raise AssertionError("the UDP checksum missed a changed bit")
    with contextlib.suppress(DecodeError):
        values = statistics.decode_statistics(data)
        assert statistics.decode_statistics(statistics.encode_statistics(values))["pd"] == values["pd"]
    for read in (train.decode_status, train.tcn_dns_reply, lambda reply: train.dns_answer(_QUERY, reply)):
        with contextlib.suppress(DecodeError):
            read(data)


def _datagram_seeds() -> list[bytes]:
    seeds = _vectors("pd", "md", "tsn", "statistics")
    answer = b"\0\1\x81\x80\0\1\0\1" + _QUERY[8:] + b"\xc0\x0c\0\1\0\1\0\0\0\1\0\4\x0a\0\0\1"
    return [*seeds, _ENVELOPE.headers(seeds[0]) + seeds[0], answer, train.tcn_dns_request(1, 2, ["a"])]


def _step(how: int, datagram: bytes) -> bytes:
    return struct.pack(">BH", how, len(datagram)) + datagram


def sessions(data: bytes) -> None:
    """A busy device hears a series of datagrams. It sends only true telegrams, and still works afterwards."""
    with _strict_log(), Network() as network:
        device = network.session(["10.0.1.1", "10.0.2.1"][: 1 + len(data) % 2], on_event=lambda event: None)
        safe = Parameters(1, tx_period=0.01)
        policer = trdp.Policer(rate=100, burst=2, max_size=64)
        watching = [
            device.subscribe(None, timeout=0.02, queue=2),
            device.subscribe(None, group=_GROUP, policer=policer),
            device.subscribe(2000, sdt=safe, source=_PEERS[0]),
            device.subscribe(2001, dataset=LOCATION, changes_only=True, timeout=0.01),
        ]
        device.publish(2002, _PEERS[0], data=b"pulled")
        device.listen(None, lambda request: request.data[:8] if request.needs_reply else None, confirm=True)
        device.listen(4001, lambda request: None, sdt=safe)
        device.listen(4002, group=_GROUP, dataset=LOCATION)
        sent = network.capture()
        call = device.start_request(4003, _PEERS[0], b"?", timeout=0.05, repliers=None)
        network.run(0.001)
        asked = trdp.decode(sent[0].data).session_id
        for _ in range(32):
            if len(data) < 3:
                break
            how, size = struct.unpack_from(">BH", data)
            datagram, data = data[3 : 3 + size], data[3 + size :]
            port = pdu.MD_PORT if (datagram[6:7] == b"M") != (how == 255) else pdu.PD_PORT
            if how & 64 and port == pdu.MD_PORT:
                datagram = datagram[:28] + asked + datagram[44:]
                port = 32768 if datagram[7:8] in (b"p", b"q", b"e") else port
            plane = int(how & 3 == 2)
            network.inject(
                datagram if how & 4 else _repaired(datagram),
                source=_PEERS[how & 3],
                destination=_GROUP if how & 8 else f"10.0.{1 + plane}.1",
                port=port,
                plane=plane,
            )
            network.run((0, 0.001, 0.015, 0.1)[how >> 4 & 3])
            for subscription in watching:
                if (telegram := subscription.latest) and subscription.dataset:
                    with contextlib.suppress(DecodeError):
                        assert telegram.values
        network.run(0.2)
        assert call.done
        for answer in sent:
            if answer.source == device.address:
                trdp.decode(answer.data)
        json.dumps(device.counters())
        peer, probe = network.session("10.0.1.9"), device.subscribe(77, source="10.0.1.9")
        peer.publish(77, device.address, cycle=0.01, data=b"live")
        assert probe.recv(1).data == b"live"
        assert peer.request(78, device.address, b"live").data == b"live"


def _session_seeds() -> list[bytes]:
    seeds = _vectors("pd", "md", "tsn", "statistics")
    made = [trdp.Pdu(com_id=2001, data=bytes(LOCATION.max_size)), trdp.Pdu(type="Pr", com_id=2002)]
    made += [trdp.Pdu(format="md", type=kind, com_id=4003) for kind in ("Mp", "Mq", "Me", "Mc", "Mr")]
    seeds += map(trdp.encode, made)
    return [_step(80, a) + _step(24, a) + _step(34, b) for a, b in itertools.pairwise(seeds + seeds[:1])]


def _framed(stream: bytes, sizes: Iterator[int]) -> tuple[list[bytes], str]:
    framer, at = Framer(), 0
    messages: list[bytes] = []
    try:
        while at < len(stream):
            chunk = stream[at : at + next(sizes)]
            at += len(chunk)
            for message in framer.feed(chunk):
                messages.append(message)
            assert framer.buffered == at - sum(map(len, messages)) < 116 + pdu.MAX_DATA["md"]
    except DecodeError as error:
        return messages, error.reason
    return messages, ""


def tcp(data: bytes) -> None:
    """However a stream is cut, the same messages come out, each decodes, and no byte is lost."""
    cuts, rest, stream = data[:4], data[4:], b""
    while len(rest) >= 116 and not rest[5] & 1:
        size = 116 + pdu.padded(int.from_bytes(rest[20:24]))
        stream, rest = stream + _repaired(rest[:size]), rest[size:]
    stream += rest
    whole = _framed(stream, itertools.repeat(len(stream)))
    assert whole == _framed(stream, itertools.cycle([1 + cut for cut in cuts]))
    assert stream.startswith(b"".join(whole[0]))
    for message in whole[0]:
        assert trdp.decode(message).format == "md"


def _dataset(plan: Iterator[int], depth: int = 0) -> Dataset:
    elements, names = [], list(TYPES)
    for number in range(1 + next(plan, 0) % 6):
        choice, shape = next(plan, 0) % (len(names) + 4), next(plan, 0)
        kind = _dataset(plan, depth + 1) if choice >= len(names) and depth < 4 else names[choice % len(names)]
        scaled = shape >> 3 if kind in NUMBERS else 0
        elements.append(
            Element(
                f"e{number}",
                kind,
                array_size=(1, 1, 1, 0, 0, 2, 7, 300)[shape & 7],
                scale=(1, 1, 1, 0.1, -3, 1e30, 1e-30, 1)[scaled & 7],
                offset=(0, 0, -40, 0.5)[scaled >> 3],
            )
        )
    return Dataset("fuzzed", elements)


def _check_dataset(dataset: Dataset, data: bytes) -> None:
    assert len(dataset.marshal(dataset.zeros())) <= dataset.max_size
    try:
        raw = dataset.unmarshal(data, raw=True)
    except DecodeError:
        assert dataset.size is None or len(data) < dataset.size
        return
    again = dataset.marshal(raw, raw=True)
    assert len(again) <= min(len(data), dataset.max_size) and dataset.size in (None, len(again))
    # By repr, since NaN equals nothing.
    assert repr(dataset.unmarshal(again, raw=True)) == repr(raw)
    values = dataset.unmarshal(data)
    # Rounding may carry a scaled extreme out of its range, and text ends at its first NUL.
    with contextlib.suppress(ParameterError):
        assert len(dataset.marshal(dataset.merge(values, {}))) <= len(again)


def datasets(data: bytes) -> None:
    """The first bytes choose a dataset and the rest are its data: raw values survive a round trip."""
    plan = iter(data)
    try:
        dataset = _dataset(plan)
    except ParameterError:
        return
    _check_dataset(dataset, bytes(plan))


def xml(data: bytes) -> None:
    """A file loads or is refused. What loads can be printed, mapped, marshalled and run."""
    with _file(data, ".xml") as path:
        try:
            device = config.load(path)
        except config.ConfigError:
            return
        _command("config", "check", path, *["--json"] * (len(data) % 2))
        with contextlib.suppress(TrdpError):
            tsn.load(path)
    for name in device.mapped_devices[:2]:
        device.mapped(name)
    for dataset in itertools.islice(device.datasets.values(), 4):
        _check_dataset(dataset, data)
    # Only on the virtual network, and with no names to look up: nothing leaves this process.
    with _strict_log(), Network() as network, contextlib.suppress(TrdpError):
        network.from_config(device.peer() if len(data) & 2 else device, interface="10.0.1.1", names=None)
        network.run(0.002)


def schedules(data: bytes) -> None:
    """A plan's gates tile its cycle, and no two of its telegrams ever share the wire."""
    with _file(data, ".toml") as path:
        try:
            schedule = tsn.load(path)
        except tsn.ScheduleError:
            return
        _command("tsn", "plan", path, *["--json"] * (len(data) % 2))
    assert sum(gate.length_ns for gate in schedule.gates) == schedule.cycle_ns
    assert all(a.end_ns == b.start_ns and a.length_ns > 0 for a, b in itertools.pairwise(schedule.gates))
    launches = sorted(
        (stream.offset_ns + n * stream.period_ns, stream.wire_ns)
        for stream in schedule.streams
        for n in range(20)
    )
    assert all(start + wire <= following for (start, wire), (following, _) in itertools.pairwise(launches))


def logs(data: bytes) -> None:
    """One or two timing logs, parted by a form feed, give a report in every form or are refused."""
    with contextlib.ExitStack() as files, _strict_log():
        try:
            report = Report([files.enter_context(_file(part, ".jsonl")) for part in data.split(b"\f", 1)])
        except TrdpError:
            return
        report.check(max_latency=0.001, max_jitter=0.001, max_loss=0, max_late=0)
        json.dumps(report.to_dict(), allow_nan=False)
        assert "\x1b" not in report.text()
        report.write_csv(io.StringIO())


def _log_seeds() -> list[bytes]:
    talker, listener = (
        b"".join(log.splitlines(True)[:count] + log.splitlines(True)[-1:])
        for log, count in zip(
            _files("tests/analysis/samples/talker*", "tests/analysis/samples/listener*"), (12, 5), strict=True
        )
    )
    return [talker, listener, talker + b"\f" + listener]


def captures(data: bytes) -> None:
    """A capture is decoded in each output form, or refused."""
    with _file(data, ".pcap") as path, contextlib.suppress(TrdpError):
        _command("decode", path, *([], ["--json"], ["--csv"])[len(data) % 3])


class Target(NamedTuple):
    check: Callable[[bytes], None]
    seeds: Callable[[], list[bytes]]
    package: str = ""
    """For a text format: where its parser is, whose string constants the fuzzer uses as words."""


def _paired(*names: str) -> list[bytes]:
    return [b"\0\7\x73\xff" + a + b for a, b in itertools.pairwise(_vectors(*names))]


TARGETS = {
    "datagrams": Target(datagrams, _datagram_seeds),
    "sessions": Target(sessions, _session_seeds),
    "tcp": Target(tcp, lambda: _paired("md")),
    "datasets": Target(datasets, lambda: [random.Random(seed).randbytes(200) for seed in range(50)]),
    "xml": Target(xml, lambda: _files("examples/**/*.xml", "tests/**/*.xml"), "config"),
    "schedules": Target(schedules, lambda: _files("examples/**/*.toml"), "tsn"),
    "logs": Target(logs, _log_seeds, "analysis"),
    "captures": Target(captures, lambda: _files("tests/**/*.pcap*", size=3000)),
}
