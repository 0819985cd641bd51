"""Safe data transmission: SDTv2 (IEC 61375-2-3 Annex B) and SDTv4. No I/O and no clocks.

Nothing here is safety-certified. SDTv4 rests on the assumptions that docs/sdt.md lists.
"""

from trdp.sdt._channel import open_message, seal_message
from trdp.sdt._parameters import Parameters
from trdp.sdt._records import pack, unpack
from trdp.sdt._sid import SidV4, sc32, sid, sid_v4
from trdp.sdt._sink import Sample, Sink, Validity
from trdp.sdt._vdp import Reason, SdtError, Source

__all__ = [
    "Parameters",
    "Reason",
    "Sample",
    "SdtError",
    "SidV4",
    "Sink",
    "Source",
    "Validity",
    "open_message",
    "pack",
    "sc32",
    "seal_message",
    "sid",
    "sid_v4",
    "unpack",
]
