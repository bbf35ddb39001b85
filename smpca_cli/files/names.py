"""What a file's extension suggests. Its content has the last word."""

import re

_IMAGE = "avif|bmp|gif|heic|heif|hif|j2c|j2k|jfif|jp2|jpe|jpeg|jpf|jpg|jpx|pbm|pgm|png|pnm|ppm|tiff?|webp"
_PACKED = r"(?:\.(?:gz|bz2|xz))?"
_KINDS = {
    "image": _IMAGE,
    "nifti": f"nii{_PACKED}",
    "mrc": f"mrcs?{_PACKED}",
    "fits": rf"(?:fits?|fts)(?:\.fz|{_PACKED})",
    "npy": "npy",
    "npz": "npz",
    "mat": "mat",
    "csv": f"[ct]sv{_PACKED}",
    "archive": f"zip|tgz|tbz2|txz|tar{_PACKED}",
}
_SUFFIX = re.compile(
    r"(?<=[^/\\.])\.(?:" + "|".join(f"(?P<{kind}>{pattern})" for kind, pattern in _KINDS.items()) + r")\Z",
    re.IGNORECASE,
)


def named_kind(name: str) -> str | None:
    """One of "image", "archive", or the format of a volume or a face set; None for any other extension."""
    found = _SUFFIX.search(name)
    return found.lastgroup if found else None


def split_suffix(name: str) -> tuple[str, str]:
    """The name before a known extension, and that extension: `.nii.gz` is one."""
    found = _SUFFIX.search(name)
    return (name[: found.start()], found[0]) if found else (name, "")
