"""EXIF tags, each with its stored type. Pillow reads and writes the directories; a damaged tag is left out."""

import io
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field
from typing import IO, Any

Tags = dict[int, tuple[int, Any]]  # by code: the TIFF type, and the value

ASCII, SHORT, LONG, RATIONAL = 2, 3, 4, 5
DESCRIPTION, ORIENTATION, X_RESOLUTION, Y_RESOLUTION, RESOLUTION_UNIT = 270, 274, 282, 283, 296
DATE, ARTIST, COPYRIGHT, DATE_TAKEN, MAKER_NOTE = 306, 315, 33432, 36867, 37500
PHOTO, GPS = 34665, 34853
CLASSIC_HEADER = b"II*\0\x08\0\0\0"

_BASIC_MAIN = {271, 272, DATE, ARTIST, COPYRIGHT}  # with the camera's make and model
# Names, software, ratings and captions. The main directory's other tags say how the old pixels were stored.
_ALL_MAIN = _BASIC_MAIN | {269, DESCRIPTION, 285, 305, 316, 18246, 18249, *range(40091, 40096)}
_BASIC_PHOTO = {
    *(36864, 40961, 42240),  # the EXIF version, colour space and gamma
    *(DATE_TAKEN, 36868, 36880, 36881, 36882, 37520, 37521, 37522),  # dates, their zones and their fractions
    *(33434, 33437, 34850, 34855, *range(34864, 34870), *range(37377, 37387), 41493, 41495),  # exposure and flash
    *range(41985, 41995),  # the camera's modes
    *(42034, 42035, 42036),  # the lens
}
# Sizes and positions in the old pixels, and a pointer into the old file.
_STALE_PHOTO = {37121, 37122, 37396, 40962, 40963, 40965, 41492}


def _only(tags: Tags, codes: Collection[int]) -> Tags:
    return {code: tag for code, tag in tags.items() if code in codes}


@dataclass(frozen=True)
class Exif:
    main: Tags = field(default_factory=dict)
    photo: Tags = field(default_factory=dict)
    gps: Tags = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.main or self.photo or self.gps)

    def number(self, code: int) -> Any:
        value = self.main.get(code, (0, None))[1]
        return value if hasattr(value, "real") else None

    def kept(self, everything: bool) -> "Exif":
        if everything:
            return Exif(_only(self.main, _ALL_MAIN), _only(self.photo, self.photo.keys() - _STALE_PHOTO), self.gps)
        return Exif(_only(self.main, _BASIC_MAIN), _only(self.photo, _BASIC_PHOTO))


def _read_tags(file: IO[bytes], header: bytes, offset: int | None, group: int | None) -> Tags:
    from PIL.TiffImagePlugin import ImageFileDirectory_v2

    tags: Tags = {}
    with suppress(Exception):
        directory = ImageFileDirectory_v2(header, group=group)
        file.seek(directory.next if offset is None else offset)
        with suppress(Warning):  # raised if the host has made warnings errors
            directory.load(file)
        for code in list(directory):
            with suppress(Exception):
                kind, value = directory.tagtype[code], directory[code]
                # As bytes, text in any encoding is written back as it came.
                tags[code] = kind, value.encode("latin-1") if isinstance(value, str) else value
    return tags


def read_exif(source: IO[bytes] | bytes | None) -> Exif:
    """From a TIFF file, or from the block that other formats hold. The thumbnail's directory is never read."""
    if not source:
        return Exif()
    file = io.BytesIO(source.removeprefix(b"Exif\0\0")) if isinstance(source, bytes) else source
    file.seek(0)
    header = file.read(16)
    header = header if b"+" in header[2:4] else header[:8]
    main = _read_tags(file, header, None, None)
    photo, gps = (_read_tags(file, header, main[code][1], code) if code in main else {} for code in (PHOTO, GPS))
    return Exif(main, photo, gps)


def _directory(tags: Tags, header: bytes, offset: int, group: int | None = None) -> bytes:
    from PIL.TiffImagePlugin import ImageFileDirectory_v2

    whole = ImageFileDirectory_v2(header, group=group)
    for code, (kind, value) in tags.items():
        with suppress(Exception):
            # Alone first, so that a tag that cannot be written costs only itself.
            for directory in (ImageFileDirectory_v2(header, group=group), whole):
                directory.tagtype[code] = kind
                directory[code] = value
                if directory is not whole:
                    directory.tobytes(offset)
    return whole.tobytes(offset)


def sub_directories(exif: Exif, header: bytes, offset: int) -> tuple[bytes, dict[int, int]]:
    """The photo and GPS directories, to lie at `offset` of a TIFF with this header; and where each starts."""
    data, starts = b"", {}
    for code, tags in ((PHOTO, exif.photo), (GPS, exif.gps)):
        if tags:
            starts[code] = offset + len(data)
            data += _directory(tags, header, starts[code], code)
    return data, starts


def exif_block(exif: Exif) -> bytes:
    """As PNG and WebP hold it; JPEG puts a name before it."""
    if not exif:
        return b""

    def main(starts: dict[int, int]) -> bytes:
        pointers = {code: (LONG, start) for code, start in starts.items()}
        return CLASSIC_HEADER + _directory(exif.main | pointers, CLASSIC_HEADER, len(CLASSIC_HEADER))

    size = len(main({code: 0 for code, tags in ((PHOTO, exif.photo), (GPS, exif.gps)) if tags}))
    rest, starts = sub_directories(exif, CLASSIC_HEADER, size)
    return main(starts) + rest
