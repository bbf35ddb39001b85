"""Which rows and fields of a table hold pixels, and how they are spelled."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice, pairwise

from smpca_cli.errors import first_few
from smpca_cli.files.formats.table_text import MOST_PREAMBLE, SPACES, WRAPPING, is_number, rows_of, split_row, unquoted
from smpca_cli.files.refusals import Ambiguous, NoPictures
from smpca_cli.files.spool import Region

MOST_OTHERS = 16  # columns of numbers that are no pixels
ROWS_COMPARED = 8  # after the first, to tell its bad values from labels
LONGEST_REMARK = 1000  # characters of a footnote
_COMMENT = "# "  # without the space it may be a label, such as #N/A
_DELIMITERS = ";\t|,"  # a comma last, since it may be the decimal sign


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    columns: Sequence[int]  # the fields that hold pixels, in the pixels' order: a range, or else a tuple
    between: str = ""  # what parts the pixels, if they are all in one field
    names: tuple[str, ...] = ()  # of all columns, if there is a header
    first_line: int = 0
    width: int = 0  # fields in the first row of pixels
    decimal: str = "."

    def _pixels(self, fields: Sequence[str]) -> Sequence[str]:
        if isinstance(self.columns, range):
            return fields[self.columns.start : self.columns.stop]
        return [fields[column] for column in self.columns if column < len(fields)]

    def numbers(self, fields: Sequence[str]) -> str:
        """A row's pixels, with spaces between them."""
        text = " ".join(self._pixels(fields))
        if self.between:
            text = text.strip(WRAPPING).replace(self.between.strip() or "\n", " ")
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
            old = fields[columns[0]]
            before, after = old[: -len(old.lstrip(WRAPPING))], old[len(old.rstrip(WRAPPING)) :]
            pixels = [before + self.between.join(pixels) + after]
        if isinstance(columns, range):
            fields[columns.start : columns.stop] = pixels
        elif len(pixels) == len(columns):
            for column, pixel in zip(columns, pixels, strict=True):
                fields[column] = pixel
        else:
            old_columns = set(columns)
            fields = [field for column, field in enumerate(fields) if column not in old_columns] + pixels
        return self.delimiter.join(fields) + row[len(row.rstrip("\r\n")) :]

    def pixel_fields(self, line: int, row: str) -> list[str] | None:
        """The fields of a row of pixels; None for a header, a title, a comment, a footnote or an empty row."""
        if (
            line < self.first_line
            or row.startswith(_COMMENT)
            or self._repeats_names(fields := split_row(row, self.delimiter))
        ):
            return None
        if any(field.lstrip(WRAPPING)[:1].isdigit() for field in self._pixels(fields)[-2:]) and len(fields) > 1:
            return fields
        filled = [text for field in fields if (text := field.strip(WRAPPING + "\x1a"))]
        is_remark = row.startswith("#") or (len(filled) == 1 and not is_number(filled[0].split()[0]))
        return None if not filled or (is_remark and len(row) < LONGEST_REMARK) else fields

    def is_header(self, row: str) -> bool:
        return self._repeats_names(split_row(row.removeprefix("#"), self.delimiter))

    def _repeats_names(self, fields: Sequence[str]) -> bool:
        pairs = zip(self.names, fields, strict=False)
        return len(fields) == len(self.names) > 0 and all(name == unquoted(field) for name, field in pairs)


def _separator(field: str, fewest: int) -> str:
    """What parts the numbers in a field that has enough of them for a picture."""
    body = field.strip(WRAPPING)
    for between in (", ", "; ", " ", ",", ";", "|") if len(body) >= fewest else ():
        parts = body.split(None if between == " " else between)
        # A few bad values are reported later, with their line.
        if len(parts) >= fewest and 2 * sum(map(is_number, parts[:fewest])) > fewest:
            return between
    return ""


def _numeric_run(fields: Sequence[str]) -> range:
    """The longest run of numbers. A bad value does not end it, unless few numbers lie beyond."""
    numeric = [column for column, field in enumerate(fields) if is_number(field)]
    breaks = [0, *(n for n in range(1, len(numeric)) if numeric[n] != numeric[n - 1] + 1), len(numeric)]
    start, stop = max(pairwise(breaks), key=lambda run: run[1] - run[0])
    start, stop = 0 if start > MOST_OTHERS else start, len(numeric) if len(numeric) - stop > MOST_OTHERS else stop
    return range(numeric[start], numeric[stop - 1] + 1) if numeric else range(0)


def _readings(row: str, delimiter: str, fewest: int) -> list[Dialect]:
    """The ways in which a row holds a picture: as its run of numbers, or else as each field that has one."""
    fields = split_row(row, delimiter)
    if sum(map(is_number, fields)) >= fewest:
        found = [Dialect(delimiter, _numeric_run(fields), width=len(fields))]
    else:
        separators = enumerate(_separator(field, fewest) for field in fields)
        found = [
            Dialect(delimiter, range(n, n + 1), between, width=len(fields)) for n, between in separators if between
        ]
    has_commas = [any("," in fields[column] for column in one.columns) and "," not in one.between for one in found]
    return [replace(one, decimal=",") if commas else one for one, commas in zip(found, has_commas, strict=True)]


def _dialects_of(row: str, fewest: int) -> list[Dialect]:
    """By the first delimiter under which the pixels are all numbers; another may stand in a label."""
    delimiters = (*(mark for mark in _DELIMITERS if mark in row), *SPACES * ('"' not in row), ",")
    found = [readings for delimiter in delimiters if (readings := _readings(row, delimiter, fewest))]

    def is_sound(dialect: Dialect) -> bool:
        fields = split_row(row, dialect.delimiter)
        ends_well = not fields[dialect.columns[-1]].rstrip().endswith(",")
        is_foreign = dialect.delimiter == SPACES and dialect is not found[0][0]
        return ends_well and not is_foreign and all(map(is_number, dialect.numbers(fields).split()))

    return next((readings for readings in found if is_sound(readings[0])), found[0] if found else [])


def _counts_up(fields: Sequence[str]) -> bool:
    """As the column names that pandas makes do, in any order. A few may be of other columns."""
    numbers = {
        float(unquoted(field))
        for field in fields
        if re.fullmatch(r"\d[\d.eE+-]*", unquoted(field), re.ASCII) and is_number(field)
    }
    return len(fields) - len(numbers & set(range(len(fields) + 1))) <= min(MOST_OTHERS, len(fields) // 8)


def _names_above(rows: Sequence[str], dialect: Dialect) -> tuple[str, ...]:
    for row in reversed(rows):
        names = tuple(unquoted(field) for field in split_row(row.removeprefix("#"), dialect.delimiter))
        if len(names) == dialect.width - 1 and all(names) and row.startswith('"'):  # R's row names have no heading
            return ("", *names)
        if len(names) > dialect.columns[-1] and abs(len(names) - dialect.width) <= 1 and names[dialect.columns[-1]]:
            return names
    return ()


def _named_columns(dialect: Dialect, fewest: int) -> Dialect:
    """Pixels are the columns whose names differ only in their digits. One number in a name gives its place."""
    kinds = ["0" if is_number(name) else re.sub(r"\d+", "0", name) for name in dialect.names]
    commonest = Counter(kind for kind in kinds if "0" in kind).most_common(1)
    if not commonest or commonest[0][1] < fewest:
        return dialect
    columns = [column for column, kind in enumerate(kinds) if kind == commonest[0][0]]
    if commonest[0][0].count("0") == 1 and all("." not in dialect.names[column] for column in columns):
        columns.sort(key=lambda column: int(re.sub(r"\D", "", dialect.names[column]) or 0))
    run = range(columns[0], columns[0] + len(columns))
    return replace(dialect, columns=run if columns == list(run) else tuple(columns))


def _as_in_later_rows(dialect: Dialect, later: Sequence[str]) -> Dialect:
    """With the columns that only the first row's numbers lack, so that a bad value there cannot shift all pictures."""
    rows = [fields for row in later if len(fields := split_row(row, dialect.delimiter)) == dialect.width]
    if dialect.between or dialect.names or not rows:
        return dialect
    runs = [_numeric_run(fields) or dialect.columns for fields in rows]
    first, last = max(run[0] for run in runs), min(run[-1] for run in runs)
    return replace(dialect, columns=range(min(first, dialect.columns[0]), max(last, dialect.columns[-1]) + 1))


def _chosen(found: list[Dialect], fewest: int, key: str | None, lenient: bool) -> Dialect:
    if not found[0].between:
        if key is not None and not lenient:
            raise Ambiguous("has a column for each pixel, so there is nothing to choose. Leave out --key")
        return _named_columns(found[0], fewest)
    names, places = found[0].names, [dialect.columns[0] for dialect in found]
    by_name = {names[n] if n < len(names) else str(n + 1): dialect for n, dialect in zip(places, found, strict=True)}
    if key is not None and key in by_name:
        return by_name[key]
    if len(found) > 1 or (key is not None and not lenient):
        raise Ambiguous(f"has pictures in the column(s) {first_few(list(by_name), 8)}. Choose one with --key")
    return found[0]


def find_dialect(region: Region, *, fewest: int, key: str | None, lenient: bool) -> Dialect:
    """From the first row with `fewest` numbers. `key` names the pixels' column, which may be absent if `lenient`."""
    above: list[str] = []
    for line, row in islice(rows := rows_of(region), MOST_PREAMBLE):
        found = [] if row.startswith(_COMMENT) else _dialects_of(row, fewest)
        names = _names_above(above, found[0]) if found else ()
        if found and (found[0].between or names or not _counts_up(split_row(row, found[0].delimiter))):
            dialect = _chosen([replace(one, names=names, first_line=line) for one in found], fewest, key, lenient)
            return _as_in_later_rows(dialect, [text for _, text in islice(rows, ROWS_COMPARED)])
        above.append(row)
    raise NoPictures(f"has no row with the {fewest} or more numbers of a picture; for smaller ones, give --shape")
