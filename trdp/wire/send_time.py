"""The send time that starts OCORA's test dataset: a TIMEDATE64 in Unix time."""

from trdp._units import SECOND

SEND_TIME_SIZE = 8


def pack_send_time(unix_ns: int) -> bytes:
    seconds, rest = divmod(unix_ns, SECOND)
    return seconds.to_bytes(4) + (rest // 1000).to_bytes(4)


def send_time_ns(data: bytes) -> int | None:
    """None if the data cannot be starting with a time."""
    seconds, microseconds = int.from_bytes(data[:4]), int.from_bytes(data[4:SEND_TIME_SIZE])
    if len(data) < SEND_TIME_SIZE or microseconds >= 1_000_000 or not (seconds or microseconds):
        return None
    return seconds * SECOND + microseconds * 1000


def clock_disagreement(least_latency_ns: int) -> str | None:
    """Why the least latency seen cannot be a real one, or None if it can."""
    if 0 <= least_latency_ns < SECOND:
        return None
    seconds = abs(least_latency_ns) / SECOND
    if 36.5 < seconds < 37.5:
        return "the clocks differ by 37 s: one host counts TAI and the other UTC. Set the TAI offset on both"
    if least_latency_ns < 0:
        sign = f"a telegram arrived {seconds:.6f} s before it was sent"
    else:
        sign = f"the fastest telegram took {seconds:.3f} s"
    return f"the clocks disagree: {sign}. Synchronise them with ptp4l and phc2sys"
