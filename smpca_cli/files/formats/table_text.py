"""The text of a table: its rows and fields as they are written, and which of the fields are pixels."""

import codecs
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import groupby, islice

from smpca_cli.errors import first_few
from smpca_cli.files.limits import LONGEST_ROW, MOST_SAMPLES
from smpca_cli.files.refusals import Ambiguous, NoPictures, Unreadable
from smpca_cli.files.spool import Region

MOST_PREAMBLE = 200  # lines before the first picture
_MARKS = {codecs.BOM_UTF32_LE: "utf-32-le", codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}
_BYTE_ORDER_MARK = "\ufeff"
_DELIMITERS = ";\t|,"  # a comma last, since it may be the decimal sign
_SPACES = " "  # as a delimiter, any run of them
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?|nan", re.IGNORECASE)
_WRAPPING = " \t\r\n\u00a0\"'[]()"


def encoding_of(region: Region) -> str:
    """Any other encoding passes through as the bytes that it is."""
    head = region.open().read(4)
    marked = (name for mark, name in _MARKS.items() if head.startswith(mark))
    return next(marked, "utf-16-le" if head[1::2] == b"\0\0" else "utf-16-be" if head[::2] == b"\0\0" else "utf-8")


def check_lines(count: int) -> None:
    if count > MOST_SAMPLES + MOST_PREAMBLE:
        raise Unreadable(f"has more than the limit of {MOST_SAMPLES:,} rows; split it")


def _is_open(text: str) -> bool:
    """Whether a quoted field goes on in the next line. A quote within a field opens nothing."""
    return text.count('"') % 2 == 1 and bool(re.search(r'(?:^|[;\t|,]) *"(?:[^"]++|"")*+\Z', text))


def rows_of(region: Region) -> Iterator[tuple[int, str]]:
    """Each row with its line ending, and the number of its first line. A byte-order mark is a row of its own."""
    with io.TextIOWrapper(region.open(), encoding_of(region), "surrogateescape", newline="") as text:
        number = 0
        while row := text.readline(LONGEST_ROW + 1):
            first = number = number + 1
            if first == 1 and row.startswith(_BYTE_ORDER_MARK):
                yield 0, _BYTE_ORDER_MARK
                row = row[1:]
            # Only the line that closes the quote can end the row.
            while _is_open(row) and len(row) <= LONGEST_ROW:
                more, size = [], len(row)
                while (line := text.readline(LONGEST_ROW + 1)) and (size := size + len(line)):
                    more.append(line)
                    if line.count('"') % 2 or size > LONGEST_ROW:
                        break
                else:
                    raise Unreadable(f"has a quote in line {first} that is never closed; mend that line")
                row, number = "".join([row, *more]), number + len(more)
            if len(row) > LONGEST_ROW:
                raise Unreadable(
                    f"has a row over the limit of {LONGEST_ROW:,} characters, in line {first}; save it as .npz"
                )
            check_lines(number)
            yield first, row


@cache
def _field_pattern(delimiter: str) -> re.Pattern[str]:
    mark = re.escape(delimiter)
    return re.compile(rf'( *"(?:[^"]++|"")*+"[^{mark}]*|[^{mark}]*){mark}')


def split_row(row: str, delimiter: str) -> list[str]:
    """The fields with their quotes, so that they can be written again as they were."""
    body = row.rstrip("\r\n")
    if delimiter == _SPACES:
        return body.split()
    return _field_pattern(delimiter).findall(body + delimiter) if '"' in body else body.split(delimiter)


def unquoted(field: str) -> str:
    field = field.strip()
    return field[1:-1].replace('""', '"').strip() if len(field) > 1 and field[0] == field[-1] == '"' else field


def is_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text.strip(_WRAPPING)))


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    columns: range  # the fields that hold pixels
    between: str = ""  # what parts the pixels, if they are all in one field
    names: tuple[str, ...] = ()  # of all columns, if there is a header
    first_line: int = 0
    width: int = 0  # fields in the first row of pixels
    decimal: str = "."

    def numbers(self, fields: Sequence[str]) -> str:
        """A row's pixels, with spaces between them."""
        if self.between:
            text = "".join(fields[self.columns.start : self.columns.stop]).strip(_WRAPPING)
            text = text.replace(self.between.strip() or "\n", " ")
        else:
            text = " ".join(fields[self.columns.start : self.columns.stop])
        for sign, plain in (('"', ""), ("'", ""), (",", "."), ("\r", " "), ("\n", " ")):
            text = text.replace(sign, plain) if sign in text else text
        return text

    def with_pixels(self, row: str, pixels: list[str]) -> str:
        """`row` with other pixels, and all else as it was."""
        fields, columns = split_row(row, self.delimiter), self.columns
        if self.decimal != ".":
            quote = '"' * (self.delimiter == self.decimal and not self.between)
            pixels = [quote + pixel.replace(".", self.decimal) + quote for pixel in pixels]
        if self.between:
            old = fields[columns.start]
            pixels = [
                old[: -len(old.lstrip(_WRAPPING))] + self.between.join(pixels) + old[len(old.rstrip(_WRAPPING)) :]
            ]
        fields[columns.start : columns.stop] = pixels
        return self.delimiter.join(fields) + row[len(row.rstrip("\r\n")) :]

    def pixel_fields(self, line: int, row: str) -> list[str] | None:
        """The fields of a row of pixels; None for a header, a title, a comment, a footnote or an empty row."""
        if line < self.first_line:
            return None
        fields = split_row(row, self.delimiter)
        if len(fields) >= self.columns.stop and fields[self.columns.start].lstrip(_WRAPPING)[:1].isdigit():
            return None if self._repeats_names(fields) else fields
        filled = [text for field in fields if (text := field.strip(_WRAPPING + "\x1a"))]
        is_remark = row.startswith("#") or (len(filled) < 2 and not any(map(is_number, "".join(filled).split()[:1])))
        return None if (is_remark and len(row) < 1000) or not filled or self._repeats_names(fields) else fields

    def is_header(self, row: str) -> bool:
        return self._repeats_names(split_row(row, self.delimiter))

    def _repeats_names(self, fields: Sequence[str]) -> bool:
        pairs = zip(self.names, fields, strict=False)
        return len(fields) == len(self.names) and all(name == unquoted(field) for name, field in pairs)


def _longest_run(kinds: Sequence[object]) -> range:
    """Of neighbours that are of one kind, which is true."""
    runs, start = [range(0)], 0
    for kind, group in groupby(kinds):
        stop = start + sum(1 for _ in group)
        runs += [range(start, stop)] * bool(kind)
        start = stop
    return max(runs, key=len)


def _separator(field: str, fewest: int) -> str:
    """What parts the numbers in a field that has enough of them for a picture."""
    body = field.strip(_WRAPPING)
    for between in (", ", "; ", " ", ",", ";", "|") if len(body) >= fewest else ():
        parts = body.split(None if between == " " else between)
        # A few bad values are reported later, with their line.
        if len(parts) >= fewest and 2 * sum(map(is_number, parts[:fewest])) > fewest:
            return between
    return ""


def _dialects_of(row: str, fewest: int) -> list[Dialect]:
    """The ways in which a row holds a picture: one for each field that has one, or else its run of numbers."""
    for delimiter in (*(mark for mark in _DELIMITERS if mark in row), *_SPACES * ('"' not in row), ","):
        fields = split_row(row, delimiter)
        decimal = "," if delimiter != "," or '"' in row else "."
        base = Dialect(delimiter, range(0), width=len(fields))
        packed = [
            replace(
                base, columns=range(n, n + 1), between=between, decimal="," if between == " " and "," in field else "."
            )
            for n, field in enumerate(fields)
            if (between := _separator(field, fewest))
        ]
        numeric = [n for n, field in enumerate(fields) if is_number(field)]
        if len(numeric) >= fewest:
            run = _longest_run([is_number(field) or not unquoted(field) for field in fields])
            inner = [n for n in numeric if n in run]
            columns = (
                range(inner[0], inner[-1] + 1) if len(inner) > len(numeric) - 16 else range(numeric[0], numeric[-1] + 1)
            )
            has_commas = any("," in field for field in fields[columns.start : columns.stop])
            return [replace(base, columns=columns, decimal=decimal if has_commas else ".")]
        if packed:
            return packed
    return []


def _counts_up(fields: Sequence[str]) -> bool:
    """As the column names that pandas makes do. The first and the last few may be a label's."""
    middle = [unquoted(field) for field in fields[2:-2]]
    return bool(middle) and middle[0] in "0123" and middle == [str(int(middle[0] or 0) + n) for n in range(len(middle))]


def _names_above(rows: Sequence[str], dialect: Dialect) -> tuple[str, ...]:
    for row in reversed(rows):
        names = tuple(unquoted(field) for field in split_row(row.removeprefix("#"), dialect.delimiter))
        if len(names) >= dialect.columns.stop and abs(len(names) - dialect.width) <= 1 and names[dialect.columns[-1]]:
            return names
        if len(names) == dialect.width - 1 and all(names):  # R leaves the row names without a heading
            return ("", *names)
    return ()


def _named_columns(dialect: Dialect, fewest: int) -> Dialect:
    """Pixels are the columns whose names differ only in their digits."""
    run = _longest_run([re.sub(r"\d+", "0", name) if re.search(r"\d", name) else "" for name in dialect.names])
    return replace(dialect, columns=run) if len(run) >= max(fewest, len(dialect.columns) - 16) else dialect


def find_dialect(region: Region, *, fewest: int, key: str | None, lenient: bool) -> Dialect:
    """From the first row with `fewest` numbers. `key` names the pixels' column, which may be absent if `lenient`."""
    above: list[str] = []
    for line, row in islice(rows_of(region), MOST_PREAMBLE):
        found = [] if row.startswith("#") else _dialects_of(row, fewest)
        if found and (found[0].between or not _counts_up(split_row(row, found[0].delimiter))):
            names = _names_above(above, found[0])
            return _chosen([replace(dialect, names=names, first_line=line) for dialect in found], fewest, key, lenient)
        above.append(row)
    raise NoPictures(f"has no row with the {fewest} or more numbers of a picture; for smaller ones, give --shape")


def _chosen(found: list[Dialect], fewest: int, key: str | None, lenient: bool) -> Dialect:
    names = found[0].names
    if not found[0].between:
        if key is not None and not lenient:
            raise Ambiguous("has a column for each pixel, so there is nothing to choose. Leave out --key")
        return _named_columns(found[0], fewest)
    starts = [dialect.columns.start for dialect in found]
    by_name = {names[n] if n < len(names) else str(n + 1): dialect for n, dialect in zip(starts, found, strict=True)}
    if key in by_name:
        return by_name[key]
    if len(found) > 1 or (key is not None and not lenient):
        raise Ambiguous(f"has pictures in the column(s) {first_few(list(by_name), 8)}. Choose one with --key")
    return found[0]
