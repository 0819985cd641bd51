"""Joins the logs of one run into a row for each telegram, with every timestamp that it has."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from trdp._units import SECOND, U32
from trdp.analysis._logs import MISSING, SENT_INSTANTS, Integers, Log, Rows, Sent
from trdp.analysis._streams import REORDER_WINDOW

Durations: TypeAlias = NDArray[np.float64]
"""Nanoseconds; NaN where a timestamp is missing."""
Flags: TypeAlias = NDArray[np.bool_]

INSTANTS = (*SENT_INSTANTS, "scheduler_ns", "transmit_ns", "receive_ns", "program_ns", "send_time_ns")


def between(start: Integers, end: Integers) -> Durations:
    return np.where((start == MISSING) | (end == MISSING), np.nan, end - start)


def first_known(*choices: Integers) -> Integers:
    result = choices[0]
    for choice in choices[1:]:
        result = np.where(result == MISSING, choice, result)
    return result


@dataclass
class Trace:
    """One ComId on one plane, from one sender to one receiver. Either end's log may be absent."""

    com_id: int
    plane: int
    sequence: Integers
    source: str | None = None
    sender_log: str | None = None
    receiver_log: str | None = None
    plans: list[dict[str, Any]] = field(default_factory=list)
    clocks: dict[str, list[str]] = field(default_factory=dict)
    """For the transmit and receive timestamps: `software`, `hardware` or both."""
    reasons: list[str] = field(default_factory=list)
    skipped: int = 0
    duplicates: int = 0
    gaps: int = 0
    """Counter values that never came, where no sender's log says more."""
    unmatched: int = 0
    other_plane: int = 0
    """Telegrams that the receiver took from the other plane."""

    def __post_init__(self) -> None:
        count = len(self.sequence)
        self.at = {name: np.broadcast_to(np.int64(MISSING), count) for name in INSTANTS}
        self.plan: Integers = np.zeros(count, np.int64)
        self.error: Integers = np.full(count, MISSING)
        """An index into `reasons`."""
        self.arrived: Flags = np.zeros(count, bool)
        self.lost: Flags = np.zeros(count, bool)

    @property
    def when(self) -> Integers:
        names = "call_ns", "launch_ns", "receive_ns", "program_ns"
        return first_known(*(self.at[name] for name in names))

    def spread(self, rows: Integers, values: Integers) -> Integers:
        """A column with `values` at `rows`, leaving out rows of -1. The first value for a row wins."""
        column = np.full(len(self.sequence), MISSING)
        found, first = np.unique(rows, return_index=True)
        column[found[found >= 0]] = values[first[found >= 0]]
        return column


def _nearest(keys: Integers, times: Integers, wanted: Integers, wanted_times: Integers) -> Integers:
    """For each wanted counter, the row with that counter that is nearest in time, or -1.

    A counter can occur more than once: it wraps, and it restarts when a publisher becomes leader.
    """
    count = len(keys)
    if not count:
        return np.full(len(wanted), -1)
    order = np.lexsort((np.concatenate((times, wanted_times)), np.concatenate((keys, wanted))))
    is_row = order < count
    rows = order[is_row]
    rows_before = np.empty(len(wanted), np.int64)
    rows_before[order[~is_row] - count] = np.cumsum(is_row)[~is_row]
    sides = np.stack((rows[np.maximum(rows_before - 1, 0)], rows[np.minimum(rows_before, count - 1)]))
    distance = np.where(keys[sides] == wanted, np.abs(times[sides].astype(float) - wanted_times), np.inf)
    return np.where(np.isinf(distance.min(0)), -1, np.where(distance[0] <= distance[1], *sides))


def _words(log: Log, indices: Integers) -> list[str]:
    return sorted(log.words[index] for index in np.unique(indices) if index != MISSING)


def _sender_trace(log: Log, com_id: int, plane: int, sent: Sent) -> Trace:
    rows = sent.rows
    trace = Trace(com_id, plane, rows["sequence"], sender_log=log.name, plans=sent.plans, reasons=log.words)
    trace.skipped = log.skipped.get(com_id, 0)
    trace.plan = rows["plan"]
    trace.at |= {name: rows[name] for name in SENT_INSTANTS}

    def column(later: Rows, name: str) -> Integers:
        owners = _nearest(rows["sequence"], rows["line"], later["sequence"], later["line"])
        return trace.spread(owners, later[name])

    trace.error = first_known(rows["error"], column(sent.failed, "reason"))
    trace.lost = trace.error != MISSING
    trace.at["scheduler_ns"] = column(sent.scheduler, "at_ns")
    # Where a frame has both, the NIC's timestamp is nearer to the wire than the driver's.
    stamps = sent.transmit
    owners = _nearest(rows["sequence"], rows["line"], stamps["sequence"], stamps["line"])
    hardware = log.words.index("hardware") if "hardware" in log.words else MISSING
    # A frame that the NIC launches has not yet left when the driver stamps it.
    by_nic = np.isin(trace.plan, [index for index, plan in enumerate(sent.plans) if plan["mode"] == "nic"])
    owners[np.append(by_nic, False)[owners] & (stamps["source"] != hardware)] = -1
    order = np.argsort(stamps["source"] != hardware, kind="stable")
    trace.at["transmit_ns"] = trace.spread(owners[order], stamps["at_ns"][order])
    trace.clocks["transmit"] = _words(log, trace.spread(owners[order], stamps["source"][order]))
    return trace


def _arrival(rows: Rows) -> Integers:
    return first_known(rows["receive_ns"], rows["program_ns"])


def _owners(trace: Trace, rows: Rows) -> Integers:
    return _nearest(trace.sequence, trace.when, rows["sequence"], _arrival(rows))


def _mismatch(trace: Trace, rows: Rows) -> float:
    """How unlikely it is that this sender sent these telegrams: its log does not hold its own address."""
    owners = _owners(trace, rows)
    delays = between(trace.when[owners[owners >= 0]], _arrival(rows)[owners >= 0])
    delays = delays[~np.isnan(delays)]
    return float(np.median(np.abs(delays))) if len(delays) else np.inf


def _take_arrivals(trace: Trace, log: Log, rows: Rows, owners: Integers) -> None:
    for name in ("receive_ns", "program_ns", "send_time_ns"):
        trace.at[name] = trace.spread(owners, rows[name])
    trace.clocks["receive"] = _words(log, rows["source"][rows["receive_ns"] != MISSING])
    trace.arrived[owners[owners >= 0]] = True
    trace.unmatched = int((owners < 0).sum())
    trace.duplicates = len(rows) - trace.unmatched - int(trace.arrived.sum())


def _find_losses(trace: Trace, log: Log) -> None:
    """A telegram is not lost if the receiver had not yet started, or had already stopped."""
    trace.receiver_log = log.name
    when = trace.when
    watched = np.ones(len(when), bool)
    if len(arrived := np.flatnonzero(trace.arrived)):
        # On the sender's clock, so that clocks which disagree do not hide a loss.
        came = first_known(trace.at["receive_ns"], trace.at["program_ns"])
        shift = int(came[arrived[0]]) - int(when[arrived[0]])
        if int(when[0]) < log.created_ns - shift:
            watched[: arrived[0]] = False
        end_ns = int(came[arrived[-1]]) if log.end_ns is None else log.end_ns
        if int(when[-1]) > end_ns - shift:
            # Closing takes a while, during which the receiver no longer listens.
            watched[arrived[-1] :] = when[arrived[-1] :] < float(end_ns - shift - SECOND)
    trace.lost = (trace.lost | watched) & ~trace.arrived


def _receiver_trace(log: Log, com_id: int, plane: int, source: str, rows: Rows) -> Trace:
    sequence = rows["sequence"]
    fresh = np.concatenate(([True], np.diff(sequence) != 0))
    trace = Trace(com_id, plane, sequence[fresh], source, receiver_log=log.name)
    _take_arrivals(trace, log, rows, np.cumsum(fresh) - 1)
    steps = ((np.diff(trace.sequence) + (1 << 31)) & U32) - (1 << 31)
    # A step back to the start, or a long one, is a restart; a short one is a telegram that was overtaken.
    restarts = (steps <= -REORDER_WINDOW) | ((steps < 0) & (trace.sequence[1:] == 0))
    for part in np.split(np.concatenate(([0], np.cumsum(steps))), np.flatnonzero(restarts) + 1):
        trace.gaps += int(part.max() - part.min()) + 1 - len(np.unique(part))
    return trace


def _traces(logs: Sequence[Log]) -> Iterator[Trace]:
    senders = [(log, *key, sent) for log in logs for key, sent in log.sent.items()]
    heard: set[int] = set()
    for log in logs:
        for com_id, plane in dict.fromkeys(key[:2] for key in log.received):
            sources = {key[2]: rows for key, rows in log.received.items() if key[:2] == (com_id, plane)}
            same = {index: each for index, each in enumerate(senders) if each[1] == com_id}
            same = {index: each for index, each in same.items() if each[2] == plane} or same
            traces = {index: _sender_trace(*each) for index, each in same.items()}
            pairs = [(_mismatch(t, rows), i, s) for i, t in traces.items() for s, rows in sources.items()]
            for mismatch, index, source in sorted(pairs):
                if mismatch < np.inf and index in traces and source in sources:
                    trace, rows = traces.pop(index), sources.pop(source)
                    trace.source = source
                    _take_arrivals(trace, log, rows, _owners(trace, rows))
                    _find_losses(trace, log)
                    heard.add(index)
                    yield trace
            for source, rows in sources.items():
                yield _receiver_trace(log, com_id, plane, source, rows)
    for index, sender in enumerate(senders):
        if index not in heard:
            trace = _sender_trace(*sender)
            listeners = (log for log in logs if log is not sender[0] and (log.receives or not log.sends))
            if listener := next(listeners, None):
                _find_losses(trace, listener)
            yield trace


def _share_arrivals(trace: Trace, twin: Trace) -> None:
    """A receiver keeps the first copy of a telegram, so the slower plane's log has gaps that are no loss."""
    if trace.sender_log:
        rows = _nearest(twin.sequence, twin.when, trace.sequence, trace.when)
        covered = trace.lost & (trace.error == MISSING) & np.append(twin.arrived, False)[rows]
        trace.lost = trace.lost & ~covered
        trace.other_plane = int(covered.sum())
    else:
        inside = (twin.when > trace.when.min()) & (twin.when < trace.when.max())
        trace.other_plane = min(trace.gaps, int((inside & ~np.isin(twin.sequence, trace.sequence)).sum()))
        trace.gaps -= trace.other_plane


def join(logs: Sequence[Log]) -> list[Trace]:
    traces = sorted(_traces(logs), key=lambda trace: (trace.com_id, trace.plane))
    by_plane = {(t.com_id, t.sender_log, t.receiver_log, t.plane): t for t in traces}
    for key, trace in by_plane.items():
        if trace.receiver_log and (twin := by_plane.get((*key[:3], 1 - trace.plane))):
            _share_arrivals(trace, twin)
    return traces
