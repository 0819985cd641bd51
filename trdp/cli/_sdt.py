"""The SDT options, the same in every verb that sends or receives."""

import argparse
from typing import TYPE_CHECKING, Any
from uuid import UUID

from trdp._errors import ParameterError
from trdp._units import SECOND, U32
from trdp.cli._options import DEFAULT_CYCLE_NS, UsageError, number, positive_duration

if TYPE_CHECKING:
    from trdp.sdt import Parameters

_PROTOCOLS = {"v2": (2, 2), "v4": (4, 2), "v4-short": (4, 1)}
_U16 = number(0, 0xFFFF)


def _uuid(text: str) -> UUID:
    try:
        return UUID(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a UUID: give 32 hexadecimal digits") from None


def _seconds(text: str) -> float:
    return positive_duration(text) / SECOND


# A field of Parameters: its type, its placeholder and its help.
_OPTIONS: dict[str, tuple[Any, str, str]] = {
    "smi": (number(0, U32), "N", "use SDT, with this safe message identifier"),
    "redundant_smi": (number(0, U32), "N", "also accept this redundant source"),
    "version": (number(1, 255), "N", "user data version (default 1)"),
    "consist_uuid": (_uuid, "UUID", "the consist's UUID (default all zero)"),
    "stc": (number(0, U32), "N", "safe topography counter (default: the operational one)"),
    "tx_period": (_seconds, "10ms", "the source's period (default: the cycle, or 10ms)"),
    "rx_period": (_seconds, "100ms", "the sink's period (default: the source's)"),
    "n_rxsafe": (number(1, 255), "N", "periods without new data until safety is lost (default 3)"),
    "n_guard": (number(1, 0xFFFF), "N", "guard time between redundant sources, in periods (default 100)"),
    "cm_thr": (number(1, U32), "N", "good VDPs needed between two corrupt ones (SDTv2 default 43)"),
    "lmi_max": (number(1, 0xFFFF), "N", "latency monitoring interval, in periods (SDTv2 default 40)"),
    "safe_func_id": (_U16, "N", "SDTv4 safe function"),
    "safe_func_version": (_U16, "N", "its version"),
    "safe_channel_id": (_U16, "N", "SDTv4 safe channel"),
    "safe_channel_version": (_U16, "N", "its version"),
}


def _flag(name: str) -> str:
    return "--sdt-" + name.replace("_", "-")


def add_sdt(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("safe data transmission")
    for name, (kind, placeholder, text) in _OPTIONS.items():
        group.add_argument(_flag(name), type=kind, metavar=placeholder, help=text)
    group.add_argument("--sdt-protocol", choices=_PROTOCOLS, help="v4-short is SDTv4 variant 1 (default v2)")
    group.add_argument(
        "--sdt-truncate-uuid",
        action="store_true",
        default=None,
        help="end the UUID at its first zero byte, as TCNOpen's SDTv2 library does",
    )


def sdt_from(args: argparse.Namespace, cycle_ns: int | None) -> "Parameters | None":
    names = *_OPTIONS, "protocol", "truncate_uuid"
    given = {name: value for name in names if (value := getattr(args, f"sdt_{name}")) is not None}
    if not given:
        return None
    if "smi" not in given:
        raise UsageError(f"{_flag(next(iter(given)))} needs --sdt-smi")
    from trdp.sdt import Parameters

    given["protocol"], given["variant"] = _PROTOCOLS[given.get("protocol", "v2")]
    given.setdefault("tx_period", (cycle_ns or DEFAULT_CYCLE_NS) / SECOND)
    try:
        return Parameters(**given)
    except ParameterError as error:
        raise UsageError(str(error)) from None
