"""TRDP (IEC 61375-2-3) and TSN process data for Linux."""

from trdp._errors import DecodeError, ParameterError, TrdpError
from trdp.wire.pdu import Pdu, decode, encode

__all__ = ["DecodeError", "ParameterError", "Pdu", "TrdpError", "decode", "encode"]
