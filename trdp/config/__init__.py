"""The XML device description, as plain frozen values."""

from trdp.config._load import load
from trdp.config._model import BusInterface, ConfigError, Device, Endpoint, Problem, SdtParameter, Telegram

__all__ = ["BusInterface", "ConfigError", "Device", "Endpoint", "Problem", "SdtParameter", "Telegram", "load"]
