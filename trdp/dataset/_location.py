"""The location packet of OCORA-TWS02-030."""

from trdp.dataset._dataset import Dataset, Element

LOCATION = Dataset(
    "Location",
    [
        Element("STATUS", "UINT8"),
        Element("TIME_UTC", "INT64", unit="ms"),
        Element("TIME_ERROR_EST", "UINT32", unit="ms"),
        Element("POSITION_LAT", "REAL32", unit="deg"),
        Element("POSITION_LONG", "REAL32", unit="deg"),
        Element("POSITION_ERROR_EST", "REAL32", unit="m"),
        Element("ALT_MSL", "REAL32", unit="m"),
        Element("ALT_ERROR_EST", "REAL32", unit="m"),
        Element("TRACK", "REAL32", unit="deg"),
        Element("TRACK_ERROR_EST", "REAL32", unit="deg"),
        Element("SPEED", "REAL32", unit="m/s"),
        Element("SPEED_ERROR_EST", "REAL32", unit="m/s"),
        Element("CLIMB", "REAL32", unit="m/s"),
        Element("CLIMB_ERROR_EST", "REAL32", unit="m/s"),
    ],
)
