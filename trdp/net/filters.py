"""Classic BPF programs, so that the kernel drops what we would only throw away."""

import array
import socket
import struct
from collections.abc import Collection
from typing import TypeAlias

_SO_ATTACH_FILTER = 26
_LOAD_WORD, _LOAD_HALF, _LOAD_BYTE, _LOAD_WORD_X, _LOAD_HALF_X = 0x20, 0x28, 0x30, 0x40, 0x48
_X_CONSTANT, _X_IP_HEADER, _AND, _IF_EQUAL, _RETURN = 0x01, 0xB1, 0x54, 0x15, 0x06
_PROTOCOL, _VLAN_TAG, _VLAN_PRESENT, _IP_HEADER = -0x1000, -0x1000 + 44, -0x1000 + 48, -0x100000
_COM_ID = 16  # from the UDP header, in every format

Program: TypeAlias = list[tuple[int, int, int, int]]
"""Instructions that leave X at the UDP header, unless they drop the packet."""

UDP: Program = [(_X_CONSTANT, 0, 0, 0)]


def _require(load: int, offset: int, value: int, mask: int = 0xFFFFFFFF) -> Program:
    return [(load, 0, 0, offset), (_AND, 0, 0, mask), (_IF_EQUAL, 1, 0, value), (_RETURN, 0, 0, 0)]


def tagged(vlan: int, destination: int, port: int) -> Program:
    """For a packet socket that starts at the IP header: one VLAN, one address, one UDP port."""
    return [
        *_require(_LOAD_WORD, _VLAN_PRESENT, 1),
        *_require(_LOAD_WORD, _VLAN_TAG, vlan, 0xFFF),
        *_require(_LOAD_WORD, _PROTOCOL, 0x0800),
        *_require(_LOAD_BYTE, 9, socket.IPPROTO_UDP),
        *_require(_LOAD_WORD, 16, destination),
        *_require(_LOAD_HALF, 6, 0, 0x1FFF),
        (_X_IP_HEADER, 0, 0, 0),
        *_require(_LOAD_HALF_X, 2, port),
    ]


def attach(sock: socket.socket, start: Program, blocked: Collection[tuple[int, int]]) -> None:
    program = list(start)
    for com_id, source in blocked:
        program += [(_LOAD_WORD, 0, 0, _IP_HEADER + 12), (_IF_EQUAL, 0, 3, source)]
        program += [(_LOAD_WORD_X, 0, 0, _COM_ID), (_IF_EQUAL, 0, 1, com_id), (_RETURN, 0, 0, 0)]
    program.append((_RETURN, 0, 0, -1))
    code = array.array("B", b"".join(struct.pack("HBBI", *head, k & 0xFFFFFFFF) for *head, k in program))
    sock.setsockopt(
        socket.SOL_SOCKET, _SO_ATTACH_FILTER, struct.pack("HP", len(program), code.buffer_info()[0])
    )
