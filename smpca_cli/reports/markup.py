"""Pieces of HTML. Whatever comes from outside goes through `text`."""

from base64 import b64encode
from collections.abc import Iterable, Sequence
from functools import cache
from html import escape
from importlib.resources import files
from string import Template

from smpca_cli.files.text import printable
from smpca_cli.records.outcome import Record
from smpca_cli.reports.wording import cell, heading


@cache
def asset(name: str) -> str:
    return (files("smpca_cli.reports") / "assets" / name).read_text(encoding="utf-8")


def filled(name: str, /, **parts: object) -> str:
    """A template, with `parts` that are HTML already."""
    return Template(asset(name)).substitute(parts)


def text(words: str) -> str:
    return escape(printable(words))


def note(words: str) -> str:
    return f'<p class="note">{text(words)}</p>'


def listed(lines: Iterable[str]) -> str:
    return f"<ul>{''.join(f'<li>{text(line)}</li>' for line in lines)}</ul>"


def image(data: bytes, kind: str, description: str) -> str:
    return f'<img alt="{text(description)}" src="data:image/{kind};base64,{b64encode(data).decode()}">'


def table(title: str, records: Sequence[Record], columns: Sequence[str]) -> str:
    head = "".join(f'<th scope="col">{text(heading(key))}</th>' for key in columns)
    rows = ("".join(f"<td>{text(cell(key, record.get(key)))}</td>" for key in columns) for record in records)
    return filled("table.html", title=text(title), head=head, rows="".join(f"<tr>{row}</tr>" for row in rows))
