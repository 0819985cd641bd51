"""The streams of an XML device description."""

import logging
from pathlib import Path
from typing import Any

from trdp._errors import TrdpError
from trdp._units import to_ns
from trdp.tsn._schedule import ScheduleError
from trdp.wire.pdu import MAX_DATA

log = logging.getLogger("trdp.tsn")


def device_streams(path: Path) -> list[dict[str, Any]]:
    """The cyclic TSN telegrams that the device sends, as [[stream]] tables."""
    from trdp import config

    try:
        device = config.load(path)
    except (TrdpError, ValueError) as error:
        raise ScheduleError(str(error).removeprefix(f"{path}: ")) from None
    streams: dict[int, dict[str, Any]] = {}
    for telegram in device.telegrams:
        if not (telegram.tsn and telegram.sends):
            continue
        if telegram.error or not telegram.cycle:
            log.warning("ComId %d gets no slot: %s", telegram.com_id, telegram.error or "it has no cycle")
            continue
        # The same telegram on a second interface is the same stream on another plane.
        streams.setdefault(
            telegram.com_id,
            {
                "com_id": telegram.com_id,
                "name": telegram.name or None,
                "period": f"{to_ns(telegram.cycle, 'cycle')}ns",
                "size": MAX_DATA["pd"] if telegram.max_size is None else telegram.max_size,
                "pcp": telegram.qos,
                "vlan": telegram.vlan,
            },
        )
    if not streams:
        raise ScheduleError(
            'the device sends no cyclic TSN telegram: give one a cycle and a com-parameter with tsn="on"'
        )
    return list(streams.values())
