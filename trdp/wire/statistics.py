"""The statistics telegram: 380 bytes that a device gives when they are pulled."""

import struct
from collections.abc import Mapping
from typing import Any

from trdp._errors import DecodeError
from trdp._units import U32, ip_number, ip_text

CONVENTIONS = {"tcnopen3": (30, 31), "tcnopen2": (31, 31), "x2rail": (31, 35)}
"""The ComIds of the request and of the reply."""

_HEAD = struct.Struct(">4sQII16s16sIIIIII")
_COUNTS = "priority", "cycle_us", "groups", "redundancy_groups"
_ERRORS = "received", "fcs_errors", "protocol_errors", "topography_errors"
_MD = (
    *("qos", "ttl", "reply_timeout_us", "confirm_timeout_us", "listeners", *_ERRORS),
    *("no_listener", "reply_timeouts", "confirm_timeouts", "sent"),
)
_LISTS = {"block_sizes": 15, "blocks_used": 15}
# Every item of a section is 32 bits.
_SECTIONS = {
    "memory": ("total", "free", "min_free", "blocks", "allocation_errors", "free_errors", *_LISTS),
    "pd": (
        *("qos", "ttl", "timeout_us", "subscriptions", "publishers", *_ERRORS),
        *("no_subscriber", "no_publisher", "timeouts", "sent", "missed"),
    ),
    "md_udp": _MD,
    "md_tcp": _MD,
}
SIZE = 380
_BODY = struct.Struct(f">{(SIZE - _HEAD.size) // 4}I")


def decode_statistics(data: bytes) -> dict[str, Any]:
    if len(data) < SIZE:
        raise DecodeError(
            "truncated", f"the statistics are {len(data)} bytes, not {SIZE}: check the convention"
        )
    version, stamp, uptime, since, host, leader, own, leader_address, *counts = _HEAD.unpack_from(data)
    values: dict[str, Any] = {
        "version": ".".join(map(str, version)),
        "time_stamp": stamp,
        "uptime_s": uptime,
        "statistic_time_s": since,
        "host_name": host.partition(b"\0")[0].decode("latin-1"),
        "leader_name": leader.partition(b"\0")[0].decode("latin-1"),
        "address": ip_text(own),
        "leader_address": ip_text(leader_address),
        **dict(zip(_COUNTS, counts, strict=True)),
    }
    numbers = iter(_BODY.unpack_from(data, _HEAD.size))
    for section, names in _SECTIONS.items():
        values[section] = {
            name: [next(numbers) for _ in range(_LISTS[name])] if name in _LISTS else next(numbers)
            for name in names
        }
    return values


def encode_statistics(values: Mapping[str, Any]) -> bytes:
    """What is missing is zero. Counters wrap at 32 bits, and names are cut to fit."""
    numbers: list[int] = []
    for section, names in _SECTIONS.items():
        given = values.get(section, {})
        for name in names:
            numbers += given.get(name, [0] * _LISTS[name]) if name in _LISTS else [given.get(name, 0) & U32]
    head = _HEAD.pack(
        bytes(map(int, values["version"].split("."))),
        values.get("time_stamp", 0),
        values.get("uptime_s", 0),
        values.get("statistic_time_s", 0),
        *(values.get(name, "").encode("latin-1", "replace")[:15] for name in ("host_name", "leader_name")),
        *(ip_number(values.get(name, "0.0.0.0")) for name in ("address", "leader_address")),
        *(values.get(name, 0) for name in _COUNTS),
    )
    return head + _BODY.pack(*numbers)
