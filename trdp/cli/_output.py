"""How every verb prints a telegram, as JSON or for a reader."""

import json
import math
import os
import sys
from collections.abc import Mapping
from typing import Any, TextIO

from trdp._units import printable
from trdp.wire.pdu import Pdu

_SHOWN_BYTES = 32


def _plain(value: Any) -> Any:
    """JSON has no NaN, infinity or bytes."""
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if isinstance(value, bytes):
        return value.hex()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value


def json_text(value: Any) -> str:
    try:
        return json.dumps(value, allow_nan=False)
    except (TypeError, ValueError):
        return json.dumps(_plain(value), default=str)


def write_line(line: str) -> None:
    """One flushed write, so that lines from several threads stay whole."""
    sys.stdout.write(line + "\n")
    sys.stdout.flush()


def emit(event: Mapping[str, Any]) -> None:
    write_line(json_text(event))


def note(line: str) -> None:
    """A remark for the operator, kept out of the data on standard output."""
    try:
        print(printable(line), file=sys.stderr, flush=True)
    except OSError:
        # Nobody hears it, which is no reason to stop working.
        discard(sys.stderr)


def discard(stream: TextIO) -> None:
    """Keep later writes, and the interpreter's last flush, from failing again."""
    with open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


def telegram_event(pdu: Pdu, source: str, **more: Any) -> dict[str, Any]:
    """The one JSON shape of a telegram. Keys in `more` that are None are left out."""
    event: dict[str, Any] = {
        "event": "telegram",
        "format": pdu.format,
        "type": pdu.type,
        "com_id": pdu.com_id,
        "sequence": pdu.sequence,
        "source": source,
        "data": pdu.data.hex(),
    }
    if pdu.format in ("pd", "md"):
        event |= {"etb_topo_count": pdu.etb_topo_count, "op_trn_topo_count": pdu.op_trn_topo_count}
    if pdu.type == "Pr":
        event |= {"reply_com_id": pdu.reply_com_id, "reply_address": pdu.reply_address}
    if pdu.format == "md":
        event |= {"status": pdu.status, "session_id": pdu.session_id.hex()}
        event |= {"source_uri": pdu.source_uri, "destination_uri": pdu.destination_uri}
    return event | {key: value for key, value in more.items() if value is not None}


def data_text(data: bytes) -> str:
    """Text if that is what the data is, else hexadecimal; long data is cut."""
    text = data.rstrip(b"\0")
    if len(text) > 2 and text.isascii() and text.decode().isprintable():
        return json.dumps(text[: 2 * _SHOWN_BYTES].decode()) + "..." * (len(text) > 2 * _SHOWN_BYTES)
    return data[:_SHOWN_BYTES].hex() + "..." * (len(data) > _SHOWN_BYTES)


def values_text(values: Mapping[str, Any], units: Mapping[str, str] | None = None) -> str:
    def shown(value: Any) -> str:
        return f"{value:.10g}" if isinstance(value, float) else json.dumps(_plain(value), ensure_ascii=False)

    units = units or {}
    return "  ".join(
        f"{name}={shown(value)} {units.get(name, '')}".rstrip() for name, value in values.items()
    )


def telegram_line(event: Mapping[str, Any], units: Mapping[str, str] | None = None) -> str:
    """A `telegram_event` for a reader."""
    data = bytes.fromhex(event["data"])
    kind = event["type"] if event["format"] in ("pd", "md") else f"{event['format']}/{event['type']}"
    parts = [kind, f"ComId {event['com_id']}", f"seq {event['sequence']}", f"from {event['source']}"]
    labels = {"name": "", "vlan": "VLAN ", "destination_uri": "to ", "status": "status ", "error": "error: "}
    parts += [f"{label}{event[key]}" for key, label in labels.items() if event.get(key)]
    parts += [
        f"{len(data)} bytes",
        values_text(event["values"], units) if "values" in event else data_text(data),
    ]
    return printable("  ".join(parts).rstrip())
