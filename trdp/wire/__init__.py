"""Internal: headers and frames, from bytes to values and back. No I/O and no clocks."""
