import json
import struct

import pytest

from trdp.cli.main import main
from trdp.wire.frame import Envelope


@pytest.fixture
def cli(capsys, caplog, monkeypatch):
    """Runs a verb in this process; gives its status, its output, and its remarks and warnings."""
    monkeypatch.setattr("signal.signal", lambda *_: None)
    monkeypatch.setattr("logging.basicConfig", lambda **_: None)

    def run(*arguments):
        caplog.clear()
        try:
            status = main(list(map(str, arguments)))
        except SystemExit as stop:
            status = stop.code
        out, err = capsys.readouterr()
        return status, out, err + caplog.text

    return run


@pytest.fixture
def ethernet():
    """Wraps a datagram in a frame from 10.0.1.1 to 239.1.1.1."""

    def wrap(datagram, **changes):
        fields = {"source_mac": b"\2\0\0\0\0\1", "destination_mac": b"\1\0\x5e\1\1\1", "source": 0x0A000101}
        fields |= {"destination": 0xEF010101, "source_port": 40000, "port": 17224}
        return Envelope(**fields | changes).headers(datagram) + datagram

    return wrap


@pytest.fixture
def pcap(tmp_path):
    """Writes frames, 1 ms apart unless `step_us` says otherwise, as a classic pcap file."""

    def write(frames, link_type=1, order="<", step_us=1000):
        with open(tmp_path / "frames.pcap", "wb") as file:
            file.write(struct.pack(order + "IHH8xII", 0xA1B2C3D4, 2, 4, 1 << 18, link_type))
            for index, frame in enumerate(map(bytes, frames)):
                time = divmod(1_800_000_000 * 10**6 + index * step_us, 10**6)
                file.write(struct.pack(order + "IIII", *time, len(frame), len(frame)) + frame)
        return tmp_path / "frames.pcap"

    return write


@pytest.fixture
def report(cli):
    """The JSON of the only stream in some timing logs."""

    def run(*arguments):
        status, out, err = cli("report", "--json", *arguments)
        assert status == 0, err
        (stream,) = json.loads(out)["runs"][0]["streams"]
        return stream

    return run
