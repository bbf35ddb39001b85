"""How a help page is laid out: plain text, with the options by group, and no word cut in two."""

import shutil
from collections.abc import Iterator
from enum import Enum
from inspect import cleandoc
from textwrap import wrap
from typing import Any

from typer.core import TyperCommand, TyperGroup

from smpca_cli.commands.options import GRID, LOADING, MACHINE, METHOD, NOISE, OUTPUT
from smpca_cli.commands.plain_values import convert_plainly

ARGUMENTS, OTHER = "Arguments", "Other"
GROUPS = (ARGUMENTS, METHOD, GRID, OUTPUT, NOISE, LOADING, MACHINE, OTHER)
NARROWEST, WIDEST, TERM_WIDTH = 60, 100, 27


def _wrapped(text: str, first: str, later: str) -> list[str]:
    width = min(max(shutil.get_terminal_size().columns, NARROWEST), WIDEST) - 1
    settings: dict[str, Any] = {"break_long_words": False, "break_on_hyphens": False}
    return wrap(text, width, initial_indent=first, subsequent_indent=later, **settings)


def _paragraphs(text: str) -> Iterator[str]:
    """An example stays on one line, to be copied."""
    for paragraph in cleandoc(text).split("\n\n"):
        yield from [f"  {paragraph}"] if paragraph.startswith("Example:") else _wrapped(paragraph, "  ", "  ")
        yield ""


def _section(title: str, entries: list[tuple[str, str]]) -> Iterator[str]:
    yield f"{title}:"
    indent = " " * min(max(len(term) for term, _ in entries) + 4, TERM_WIDTH)
    for term, text in entries:
        if alone := not text or len(term) + 4 > len(indent):
            yield f"  {term}"
        yield from _wrapped(text, indent if alone else f"  {term}".ljust(len(indent)), indent)
    yield ""


def _is_argument(parameter: Any) -> bool:
    return parameter.param_type_name == "argument"


def _term(parameter: Any) -> str:
    if _is_argument(parameter):
        return parameter.metavar + "..." * (parameter.nargs != 1)
    names = ", ".join(sorted(parameter.opts, key=len))
    return names if parameter.is_flag else f"{names} {parameter.metavar or 'NUMBER'}"


def _meaning(parameter: Any) -> str:
    default = parameter.default.value if isinstance(parameter.default, Enum) else parameter.default
    if _is_argument(parameter) or parameter.is_flag:
        return parameter.help or ""
    return parameter.help + (" Required." if parameter.required else f" Default: {default}." * (default is not None))


def _group_of(parameter: Any) -> str:
    return ARGUMENTS if _is_argument(parameter) else getattr(parameter, "rich_help_panel", None) or OTHER


def _write_page(command: Any, context: Any, formatter: Any, listed: list[tuple[str, str]]) -> None:
    command.format_usage(context, formatter)
    lines = ["", *_paragraphs(command.help), *(_section("Commands", listed) if listed else ())]
    for group in GROUPS:
        if entries := [(_term(p), _meaning(p)) for p in command.get_params(context) if _group_of(p) == group]:
            lines += _section("Options" if listed else group, entries)
    formatter.write("\n".join([*lines, *(_paragraphs(command.epilog) if command.epilog else ())]))


class _PlainValues:
    def parse_args(self: Any, context: Any, words: list[str]) -> list[str]:
        for parameter in self.get_params(context):
            convert_plainly(parameter)
        return super().parse_args(context, words)  # type: ignore[misc]


class Command(_PlainValues, TyperCommand):
    def collect_usage_pieces(self, context: Any) -> list[str]:
        needed = (p for p in self.params if p.required or _is_argument(p))
        terms = (_term(p) if _is_argument(p) else f"{min(p.opts, key=len)} {p.metavar}" for p in needed)
        optional = [_term(p) for p in self.params if _is_argument(p) and not p.required]
        return [*(f"[{term}]" if term in optional else term for term in terms), "[OPTIONS]"]

    def format_help(self, context: Any, formatter: Any) -> None:
        _write_page(self, context, formatter, [])


class Group(_PlainValues, TyperGroup):
    def collect_usage_pieces(self, context: Any) -> list[str]:
        return ["COMMAND", "..."]

    def format_help(self, context: Any, formatter: Any) -> None:
        firsts = [(name, cleandoc(command.help or "").split("\n\n")[0]) for name, command in self.commands.items()]
        _write_page(self, context, formatter, firsts)
