"""Message data from plain fields, for the state machines: a round trip cannot afford a `Pdu` to send."""

from zlib import crc32

from trdp.wire.pdu import _MD

ABORTED, NO_REPLIER, NO_MEMORY = -2, -3, -4
"""The values of the status in an 'Me' that we send."""
_PADDING = (b"", b"\0\0\0", b"\0\0", b"\0")
_pack = _MD.pack


def encode_md(
    letters: bytes,
    session_id: bytes,
    com_id: int = 0,
    sequence: int = 0,
    topography: tuple[int, int] = (0, 0),
    status: int = 0,
    timeout_us: int = 0,
    source_uri: bytes = b"",
    destination_uri: bytes = b"",
    data: bytes = b"",
) -> bytes:
    """The fields must already be in range."""
    size = len(data)
    etb, op = topography
    header = _pack(
        sequence, 0x100, letters, com_id, etb, op, size,
        status, session_id, timeout_us, source_uri, destination_uri,
    )  # fmt: skip
    return b"".join((header, crc32(header).to_bytes(4, "little"), data, _PADDING[size & 3]))


def resequenced(message: bytes, sequence: int) -> bytes:
    header = sequence.to_bytes(4) + message[4:112]
    return b"".join((header, crc32(header).to_bytes(4, "little"), message[116:]))
