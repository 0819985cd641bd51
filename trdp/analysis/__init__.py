"""Captures, scapy layers and timing reports. The layers and `Report` need the `analysis` extra."""

import importlib
from typing import TYPE_CHECKING, Any

from trdp.analysis._dissect import Captured, read_capture

if TYPE_CHECKING:
    from trdp.analysis._layers import MdLayer, PdLayer, Tsn16Layer, Tsn20Layer
    from trdp.analysis._report import Report

__all__ = ["Captured", "MdLayer", "PdLayer", "Report", "Tsn16Layer", "Tsn20Layer", "read_capture"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(
        importlib.import_module(f"{__name__}.{'_report' if name == 'Report' else '_layers'}"), name
    )
