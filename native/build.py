"""Describes `trdp.net._native` to cffi, for setup.py."""

from pathlib import Path

from cffi import FFI

builder = FFI()
builder.cdef(Path("native/native.h").read_text())
builder.set_source(
    "trdp.net._native",
    '#include "native.h"',
    sources=["native/sender.c", "native/receiver.c"],
    depends=["native/native.h", "native/clock.h"],
    include_dirs=["native"],
    extra_compile_args=["-std=gnu11", "-O2", "-Wall", "-Wextra", "-pthread"],
    extra_link_args=["-pthread"],
    py_limited_api=True,
)
