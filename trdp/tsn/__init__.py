"""Gate schedules: plan them from windows and streams, and run them with taprio, etf and mqprio."""

from trdp.tsn._apply import Applied, apply, remove
from trdp.tsn._doctor import Finding, diagnose
from trdp.tsn._file import load, loads, plan
from trdp.tsn._schedule import Gate, Schedule, ScheduleError, Stream, Vlan, Window
from trdp.tsn._show import show

__all__ = [
    "Applied",
    "Finding",
    "Gate",
    "Schedule",
    "ScheduleError",
    "Stream",
    "Vlan",
    "Window",
    "apply",
    "diagnose",
    "load",
    "loads",
    "plan",
    "remove",
    "show",
]
