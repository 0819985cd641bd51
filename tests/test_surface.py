"""The public surface is a promise. surface.txt lists it: a release may add lines, and never remove one.

After adding something public, run this file to rewrite the list:  python tests/test_surface.py
"""

import argparse
import dataclasses
import enum
import importlib
import inspect
import re
from pathlib import Path

import trdp
from trdp.cli.main import VERBS, parser_for

PINNED = Path(__file__).with_name("surface.txt")
MODULES = ["trdp", *(f"trdp.{part}" for part in trdp._PARTS)]


def options_of(parameter):
    """The keys of the TypedDict behind `**options`."""
    from trdp.core import message_options

    homes = [message_options, *map(inspect.getmodule, (trdp.Session, trdp.Publisher, trdp.Subscription))]
    names = re.findall(r"\w+Options", str(parameter.annotation))
    return [
        key for name in names for home in homes for key in inspect.get_annotations(getattr(home, name, dict))
    ]


def parameters(name, function):
    found = [
        each for each in inspect.signature(function).parameters.values() if each.name not in ("self", "cls")
    ]
    for position, each in enumerate(found):
        plain = isinstance(each.default, int | float | str | bytes | None) and not isinstance(
            each.default, enum.Enum
        )
        default = "" if each.default is each.empty else f"={each.default!r}" if plain else "=..."
        if each.kind is each.VAR_KEYWORD:
            yield from (f"{name}(*, {key}=...)" for key in options_of(each))
        elif each.kind is each.KEYWORD_ONLY:
            yield f"{name}(*, {each.name}{default})"
        else:
            yield f"{name}({position}: {'*' * (each.kind is each.VAR_POSITIONAL)}{each.name}{default})"


def members(name, kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("trdp")]
    yield from (f"{name} is a {base.__name__}" for base in kind.__mro__[1:] if issubclass(base, Exception))
    if issubclass(kind, enum.Enum):
        yield from (f"{name}.{member.name} = {member.value!r}" for member in kind)
        return
    if "fields_desc" in vars(kind):
        yield from (f"{name}.{field.name}" for field in kind.fields_desc)
        return
    names = {each for base in ours for each in vars(base)}
    names |= {field.name for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    for base in ours:
        names |= set(re.findall(r"self\.(\w+)(?=(?:, self\.\w+)*(?:: [^=\n]+)? = )", inspect.getsource(base)))
    for member in names:
        if not member.startswith("_"):
            yield f"{name}.{member}"
            if inspect.isroutine(value := getattr(kind, member, None)) and callable(value):
                yield from parameters(f"{name}.{member}", value)
    # The stack makes these itself; only their members are promised.
    made_by_us = kind.__module__.startswith("trdp.core") and kind.__name__ != "Names"
    if (
        not made_by_us
        and not issubclass(kind, Exception)
        and not (kind.__doc__ or "").startswith(("Has all", "As `", "Made by"))
    ):
        yield from parameters(name, kind)


def flags(name, parser):
    yield name
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for word, below in action.choices.items():
                yield from flags(f"{name} {word}", below)
        else:
            for flag in set(action.option_strings or [action.dest.upper()]) - {"-h", "--help", "--debug"}:
                yield f"{name} {flag}"
                yield from (f"{name} {flag} {choice}" for choice in action.choices or ())


def surface():
    for module in map(importlib.import_module, MODULES):
        for short in module.__all__:
            name, value = f"{module.__name__}.{short}", getattr(module, short)
            yield name
            if inspect.isclass(value):
                yield from members(name, value)
            elif inspect.isroutine(value):
                yield from parameters(name, value)
    for verb in VERBS:
        yield from flags(f"trdp {verb}", parser_for(verb))


def test_no_promised_name_argument_or_flag_is_gone():
    assert sorted(set(PINNED.read_text().splitlines()) - set(surface())) == []


def test_nothing_has_become_public_unnoticed():
    assert sorted(set(surface()) - set(PINNED.read_text().splitlines())) == []


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in sorted(set(surface()))))
