"""Latency, jitter and loss of one stream, which telegrams were late, and the stage that made them so."""

import collections
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from trdp._units import MILLISECOND, SECOND, U32
from trdp.analysis._join import INSTANTS, Durations, Flags, Trace, between, first_known
from trdp.analysis._logs import MISSING
from trdp.wire.send_time import clock_disagreement

MAX_LATE_LISTED = 1000

# Each stage runs from one of these timestamps to the next. Latency ends before the last stage.
POINTS = ("wake_due_ns", "wake_ns", "call_ns", "scheduler_ns", "transmit_ns", "receive_ns", "program_ns")
STAGES = ("wake_up", "prepare", "stack", "queue", "network", "delivery")
_QUEUE = STAGES.index("queue")
PERCENTILES = {"p50_ns": 50, "p90_ns": 90, "p99_ns": 99, "p99_9_ns": 99.9}
# The longest delays of OCORA's classes for time-critical and for ordinary process data.
_TSN_ALLOWANCE_NS, _PD_ALLOWANCE_NS = MILLISECOND, 5 * MILLISECOND
_DAY = 86400 * SECOND


def known(values: Durations) -> Durations:
    return values[~np.isnan(values)]


def distribution(values: Durations) -> dict[str, int] | None:
    """Each percentile is a value that occurred: none is interpolated."""
    if not len(values := known(values)):
        return None
    ranks = np.percentile(values, list(PERCENTILES.values()), method="inverted_cdf")
    figures = {"count": len(values), "min_ns": values.min(), **dict(zip(PERCENTILES, ranks, strict=True))}
    figures |= {"max_ns": values.max(), "mean_ns": values.mean(), "stddev_ns": values.std()}
    return {key: round(value) for key, value in figures.items()}


def _openings(windows: list[list[int]], cycle_ns: int) -> list[tuple[int, int]]:
    """Opening and closing times. Windows that touch are one, across the end of the cycle too."""
    spans: list[tuple[int, int]] = []
    for start, length in sorted(windows):
        if spans and start <= spans[-1][1]:
            spans[-1] = spans[-1][0], max(spans[-1][1], start + length)
        else:
            spans.append((start, start + length))
    if len(spans) > 1 and spans[-1][1] >= spans[0][0] + cycle_ns:
        spans = [*spans[1:-1], (spans[-1][0], spans[0][1] + cycle_ns)]
    return [(start, end) for start, end in spans if end - start < cycle_ns]


class Timing:
    """Every array has one entry for each telegram of the trace."""

    def __init__(self, trace: Trace, deadline_ns: int | None) -> None:
        self.trace = trace
        self.plan = trace.plans[-1] if trace.plans else {}
        self.warnings: list[str] = []
        at = trace.at
        self.latency_from = "interval_start" if trace.sender_log else "send_time"
        ends = ("receive", "program") if trace.receiver_log else ("transmit", "call")
        self.latency_to = next((name for name in ends if (at[f"{name}_ns"] != MISSING).any()), ends[0])
        self.end = at[f"{self.latency_to}_ns"]
        self._launch = first_known(at["launch_ns"], at["interval_start_ns"], at["call_ns"])
        self._start = first_known(at["interval_start_ns"], self._launch)
        if not trace.sender_log:
            self._start = at["send_time_ns"]
        self.latency = between(self._start, self.end)
        if self.latency_to == "call":
            self.latency[trace.lost] = np.nan
        self.interval = np.full(len(self.end), np.nan)
        """The time since the telegram before, where none is missing between them."""
        neighbours = (np.diff(trace.sequence) & U32) == 1
        self.interval[1:] = np.where(neighbours, between(self.end[:-1], self.end[1:]), np.nan)
        self.clocks_disagree = False
        self._check_clocks()
        self._judge(deadline_ns)
        self._blame()

    def _check_clocks(self) -> None:
        trace, at = self.trace, self.trace.at
        if not trace.receiver_log:
            return
        flights = known(between(at["call_ns"], self.end) if trace.sender_log else self.latency)
        if not trace.sender_log and len(flights) and np.median(np.abs(flights)) > _DAY:
            self.latency[:] = np.nan
            self.warnings.append("its data does not start with a send time of today: add the sender's log")
        elif len(flights) and (why := clock_disagreement(int(flights.min()))):
            self.clocks_disagree = True
            self.warnings.append(why)
        elif (between(at["transmit_ns"], at["receive_ns"]) < 0).any():
            self.warnings.append("frames arrived before they left: the clocks of the two timestamps disagree")
        if trace.sender_log and trace.lost.any() and not (trace.arrived.any() or trace.other_plane):
            self.warnings.append(f"{trace.receiver_log} holds none of its telegrams: did it subscribe?")
        if trace.unmatched:
            self.warnings.append(f"{trace.unmatched} received telegrams are not in {trace.sender_log}")

    def _judge(self, deadline_ns: int | None) -> None:
        trace = self.trace
        count = len(self.latency)
        # These are measured from the launch time.
        self._opens, self._closes = np.full(count, np.nan), np.full(count, np.nan)
        self._release = np.zeros(count)
        allowance = np.full(count, np.nan)
        for index, plan in enumerate(trace.plans):
            rows = (trace.plan == index) & (self._launch != MISSING)
            tsn = plan["format"] != "pd" or plan["vlan"] is not None or plan["windows"]
            allowance[rows] = min(_TSN_ALLOWANCE_NS if tsn else _PD_ALLOWANCE_NS, plan["cycle_ns"] or SECOND)
            if plan["mode"] == "kernel":
                self._release[rows] = -(plan["etf_delta_ns"] or 0)
            self._find_windows(rows, plan)
        offset = between(self._start, self._launch)
        self.deadline = offset + allowance if deadline_ns is None else np.full(count, float(deadline_ns))
        left = between(self._launch, trace.at["transmit_ns"])
        self.missed_window: Flags = left > self._closes
        self.early: Flags = left < np.where(np.isnan(self._opens), self._release, self._opens)
        # Without a transmit timestamp, the arrival has to stand in for it.
        self.missed_window |= np.isnan(left) & (between(self._launch, self.end) > self._closes)
        self.late: Flags = self.missed_window | (self.latency > self.deadline)

    def _find_windows(self, rows: Flags, plan: dict[str, Any]) -> None:
        """A telegram is meant for the first window that closes after its launch time."""
        cycle_ns = plan["gate_cycle_ns"]
        for start, end in _openings(plan["windows"], cycle_ns):
            phase = (self._launch[rows] - (plan["gate_base_time_ns"] or 0)) % cycle_ns
            closes = ((end - 1) % cycle_ns - phase) % cycle_ns + 1
            sooner = ~(self._closes[rows] <= closes)
            self._closes[rows] = np.where(sooner, closes, self._closes[rows])
            self._opens[rows] = np.where(sooner, closes - (end - start), self._opens[rows])

    def _blame(self) -> None:
        """The stage that took most beyond its usual time. Stages with no timestamp between them are one."""
        at = self.trace.at
        self.stages = [between(at[start], at[end]) for start, end in pairwise(POINTS)]
        rows = self.late_rows = np.flatnonzero(self.late)
        offsets = [between(self._launch, at[name]) for name in POINTS[:-1]]
        on_time = ~self.late & ~np.isnan(self.latency)
        held = np.fmax(self._release[rows], self._opens[rows])
        # What the plan says stands in for the usual where no telegram was on time.
        planned = [offsets[0][rows]] * (_QUEUE + 1) + [np.fmax(held, offsets[0][rows])] * 2
        behind = [
            offset[rows] - (np.median(usual) if len(usual := known(offset[on_time])) else plan)
            for offset, plan in zip(offsets, planned, strict=True)
        ]
        # A frame that comes to the gate as it closes waits a whole cycle, but the queue is not the cause.
        entered = np.fmax(offsets[_QUEUE][rows], offsets[_QUEUE - 1][rows])
        too_late = entered > self._closes[rows] - (self._closes[rows] - self._opens[rows]) / 5
        self.excess = np.full(len(rows), np.nan)
        self._span = np.zeros((2, len(rows)), np.int64)
        last, last_point = behind[0], np.zeros(len(rows), np.int64)
        for point, now in enumerate(behind[1:], 1):
            excess = now - last
            worse = ~np.isnan(excess) & ~(excess <= self.excess) & ~(too_late & (point > _QUEUE))
            self.excess[worse] = excess[worse]
            self._span[:, worse] = last_point[worse], np.full(worse.sum(), point)
            last, last_point = np.where(np.isnan(now), last, now), np.where(np.isnan(now), last_point, point)

    def causes(self) -> list[str]:
        """For each of `late_rows`."""
        return ["+".join(STAGES[start:end]) or "unknown" for start, end in self._span.T.tolist()]

    def phases(self) -> Durations:
        """Where in the gate's cycle each telegram arrived."""
        phases = (self.end - (self.plan["gate_base_time_ns"] or 0)) % self.plan["gate_cycle_ns"]
        return np.where(np.isnan(self.latency), np.nan, phases)

    def _late_telegrams(self, causes: list[str]) -> Iterator[dict[str, Any]]:
        def whole(value: float) -> int | None:
            return None if np.isnan(value) else round(value)

        for index in np.argsort(-self.latency[self.late_rows], kind="stable")[:MAX_LATE_LISTED]:
            row = self.late_rows[index]
            yield {
                "sequence": int(self.trace.sequence[row]),
                "latency_ns": whole(self.latency[row]),
                "missed_window": bool(self.missed_window[row]),
                "stage": causes[index],
                "excess_ns": whole(self.excess[index]),
            }

    def summary(self) -> dict[str, Any]:
        trace, at = self.trace, self.trace.at
        latency = distribution(self.latency)
        causes = self.causes()
        errors = trace.error[trace.lost]
        reasons = collections.Counter(trace.reasons[index] for index in errors[errors != MISSING])
        if unexplained := int((errors == MISSING).sum()) + trace.gaps:
            reasons["not_received"] = unexplained
        expected = dict.fromkeys(POINTS[1:5], ~trace.lost) if trace.sender_log else {}
        expected |= dict.fromkeys(POINTS[5:], trace.arrived)
        missing = {name: int((rows & (at[name] == MISSING)).sum()) for name, rows in expected.items()}
        deadlines = known(self.deadline)
        silent = int((~trace.arrived & ~trace.lost).sum())
        return {
            "com_id": trace.com_id,
            "plane": trace.plane,
            "source": trace.source,
            "sender_log": trace.sender_log,
            "receiver_log": trace.receiver_log,
            "plan": self.plan or None,
            "modes": list(dict.fromkeys(plan["mode"] for plan in trace.plans)),
            "timestamp_sources": trace.clocks,
            "missing_timestamps": {name.removesuffix("_ns"): n for name, n in missing.items() if n},
            "sent": len(trace.sequence) if trace.sender_log else None,
            "received": int(trace.arrived.sum()) if trace.receiver_log else None,
            "lost": reasons.total(),
            "lost_by_reason": dict(reasons.most_common()),
            "other_plane": trace.other_plane,
            "unobserved": silent - trace.other_plane if trace.sender_log and trace.receiver_log else 0,
            "skipped": trace.skipped,
            "duplicates": trace.duplicates,
            "latency_from": self.latency_from,
            "latency_to": self.latency_to,
            "latency": latency,
            "jitter": distribution(np.abs(self.latency - latency["mean_ns"])) if latency else None,
            "application_latency": distribution(between(self._start, at["call_ns"])),
            "interval": distribution(self.interval),
            "stages": {name: distribution(stage) for name, stage in zip(STAGES, self.stages, strict=True)},
            "deadline_ns": round(deadlines.max()) if len(deadlines) else None,
            "early": int(self.early.sum()),
            "late": len(causes),
            "missed_window": int(self.missed_window.sum()),
            "late_by_stage": dict(collections.Counter(causes).most_common()),
            "late_telegrams": list(self._late_telegrams(causes)),
            "warnings": self.warnings,
        }

    def telegrams(self) -> Iterator[list[object]]:
        """Rows under TELEGRAM_COLUMNS; None where there is nothing."""
        trace = self.trace
        causes = dict(zip(self.late_rows.tolist(), self.causes(), strict=True))
        for row, sequence in enumerate(trace.sequence):
            instants = [None if (ns := trace.at[name][row]) == MISSING else int(ns) for name in INSTANTS]
            latency = None if np.isnan(self.latency[row]) else round(self.latency[row])
            error = "not_received" if trace.error[row] == MISSING else trace.reasons[trace.error[row]]
            verdict = causes.get(row), error if trace.lost[row] else None
            yield [trace.com_id, trace.plane, trace.source, int(sequence), *instants, latency, *verdict]


TELEGRAM_COLUMNS = ("com_id", "plane", "source", "sequence", *INSTANTS, "latency_ns", "late_stage", "lost")
