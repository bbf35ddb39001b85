"""The few XMP properties that matter here. A packet may be huge or malformed, so it is searched, not parsed."""

import re
from html import unescape

_ORIENTATION = re.compile(rb"""(tiff:Orientation(?:\s*=\s*["']|>\s*))([1-8])""")


def orientation(packet: bytes) -> int | None:
    found = _ORIENTATION.search(packet)
    return int(found[2]) if found else None


def text_of(packet: bytes, name: str) -> bytes:
    """A simple property, or the first entry of a list."""
    value = rb"""(?:="([^"]{1,999})"|='([^']{1,999})'|>(?:\s*<rdf:[^>]{1,99}>){0,2}([^<]{1,999})<)"""
    found = re.search(name.encode() + value, packet)
    return unescape(b"".join(found.groups(b"")).decode(errors="replace")).strip().encode() if found else b""


def refreshed(packet: bytes) -> bytes:
    """For pixels that are upright, and no longer those of the thumbnail."""
    for name in (b"xmp:Thumbnails>", b"xap:Thumbnails>"):
        before, _, rest = packet.partition(b"<" + name)
        _, closed, after = rest.partition(b"</" + name)
        packet = before + after if closed else packet
    return _ORIENTATION.sub(rb"\g<1>1", packet)
