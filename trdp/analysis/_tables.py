"""A report's figures as sentences and tables, which the text and the HTML page share."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from trdp._units import format_duration
from trdp.analysis._text import rounded

_FIGURES = {"min": "min_ns", "median": "p50_ns", "99%": "p99_ns", "99.9%": "p99_9_ns", "max": "max_ns"}
_FIGURES["mean"] = "mean_ns"
_STAGES = {
    "wake_up": "wake_up: due to awake",
    "prepare": "prepare: to send call",
    "stack": "stack: to scheduler",
    "queue": "queue: to transmit",
    "network": "network: to receive",
    "delivery": "delivery: to program",
}
_INSTANTS = {
    "interval_start": "the interval start",
    "send_time": "the send time in the data",
    "call": "the send call",
    "transmit": "the transmit timestamp",
    "receive": "the receive timestamp",
    "program": "the receiving program",
}


class Table(NamedTuple):
    head: list[str]
    rows: list[list[str]]
    left: int = 1
    """How many columns hold text; the others hold numbers."""


def label(stream: Mapping[str, Any], run: Mapping[str, Any]) -> str:
    """The ComId, and whatever else tells the stream from the others of its run."""
    twins = [other for other in run["streams"] if other["com_id"] == stream["com_id"]]
    words = {"plane": "plane ", "source": "from ", "receiver_log": "in "}
    differing = [
        key for key in words if stream[key] is not None and any(t[key] != stream[key] for t in twins)
    ]
    return " ".join([str(stream["com_id"]), *(f"{words[key]}{stream[key]}" for key in differing)])


def _counted(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{count} {name}" for name, count in counts.items())


def _plan(stream: Mapping[str, Any]) -> Iterator[str]:
    plan = stream["plan"]
    yield plan["format"] + (f" every {format_duration(plan['cycle_ns'])}" if plan["cycle_ns"] else "")
    if plan["offset_ns"]:
        yield f"offset {format_duration(plan['offset_ns'])}"
    if plan["vlan"] is not None:
        yield f"VLAN {plan['vlan']}, PCP {plan['pcp']}"
    yield "timed by the " + ", then the ".join(stream["modes"]).replace("nic", "NIC")
    if plan["etf_delta_ns"]:
        yield f"etf delta {format_duration(plan['etf_delta_ns'])}"
    if windows := [f"{format_duration(a)} to {format_duration(a + n)}" for a, n in plan["windows"]]:
        shown = " and ".join(windows[:4]) + " and more" * (len(windows) > 4)
        yield f"gate open {shown} of {format_duration(plan['gate_cycle_ns'])}"


def facts(stream: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    if stream["plan"]:
        yield "Stream", ", ".join(_plan(stream))
    counts = [f"{stream[key]} {key}" for key in ("sent", "received", "lost") if stream[key] is not None]
    if stream["lost"]:
        counts[-1] += f" ({_counted(stream['lost_by_reason'])})"
    extras = {
        "skipped": "slots skipped by the sender",
        "duplicates": "duplicates",
        "other_plane": "taken from the other plane",
        "unobserved": "sent while the receiver was not running",
    }
    yield (
        "Telegrams",
        ", ".join(counts + [f"{stream[k]} {words}" for k, words in extras.items() if stream[k]]),
    )
    if stream["latency"]:
        yield "Latency", f"from {_INSTANTS[stream['latency_from']]} to {_INSTANTS[stream['latency_to']]}"
    elif stream["other_plane"] and not stream["received"]:
        yield "Latency", "unknown: every telegram came first on the other plane"
    else:
        yield "Latency", "unknown: it needs both logs, or a send time at the start of the data"
    stamps = [f"{name} by {' and '.join(by)}" for name, by in stream["timestamp_sources"].items() if by]
    if stream["missing_timestamps"]:
        stamps.append(f"missing: {_counted(stream['missing_timestamps'])}")
    if stamps:
        yield "Timestamps", ", ".join(stamps)
    if stream["deadline_ns"] is not None:
        gated = stream["plan"] and stream["plan"]["windows"]
        rule = f"latency above {rounded(stream['deadline_ns'])}" + " or window missed" * bool(gated)
        causes = f", caused by: {_counted(stream['late_by_stage'])}" if stream["late"] else ""
        yield "Late", f"{stream['late']} ({rule}){causes}"
    if stream["early"]:
        yield "Early", f"{stream['early']} left before their window or launch time"


def figures(stream: Mapping[str, Any]) -> Table:
    rows = {name.replace("_", " "): stream[name] for name in ("latency", "jitter", "application_latency")}
    rows["interval"] = stream["interval"]
    rows |= {words: stream["stages"][name] for name, words in _STAGES.items()}
    cells = [[name, *(rounded(row[key]) for key in _FIGURES.values())] for name, row in rows.items() if row]
    return Table(["", *_FIGURES], cells)


def late_telegrams(stream: Mapping[str, Any], most: int) -> Table:
    rows = [
        [
            f"seq {late['sequence']}",
            late["stage"],
            "missed" if late["missed_window"] else "",
            rounded(late["excess_ns"]),
            rounded(late["latency_ns"]),
        ]
        for late in stream["late_telegrams"][:most]
    ]
    title = "late" if stream["late"] <= most else f"worst {most} late"
    return Table([title, "stage", "window", "over its usual", "latency"], rows, 3)


def comparison(runs: list[dict[str, Any]]) -> Table:
    def cells(stream: Mapping[str, Any]) -> Iterator[str]:
        for name, key in (("latency", "p50"), ("latency", "p99"), ("latency", "max"), ("jitter", "max")):
            yield rounded(stream[name] and stream[name][f"{key}_ns"])
        yield str(stream["lost"] + stream["skipped"])
        yield "-" if stream["deadline_ns"] is None else str(stream["late"])

    rows = [[run["name"], label(stream, run), *cells(stream)] for run in runs for stream in run["streams"]]
    return Table(["run", "ComId", "median", "99%", "max", "jitter", "loss", "late"], rows, 2)
