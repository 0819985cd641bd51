"""Measured values for a reader."""

from trdp._units import printable


def rounded(ns: float | None) -> str:
    """A measured duration to three digits."""
    if ns is None:
        return "-"
    for unit, size in (("s", 1e9), ("ms", 1e6), ("us", 1e3)):
        if abs(ns) >= size * 0.9995:
            value = ns / size
            return f"{value:.{2 if abs(value) < 9.995 else 1 if abs(value) < 99.95 else 0}f}{unit}"
    return f"{ns:.0f}ns"


def aligned(rows: list[list[str]], left: int) -> list[str]:
    """Lines of one length. The first `left` columns hold text, and the others numbers."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(cell.ljust(widths[i]) if i < left else cell.rjust(widths[i]) for i, cell in enumerate(row))
        for row in rows
    ]


def csv_cell(value: object) -> object:
    """Foreign text in a form that a spreadsheet does not run as a formula."""
    if not isinstance(value, str):
        return value
    return "'" * value.lstrip().startswith(("=", "+", "-", "@")) + printable(value)
