"""The text of a user's file, whichever way it was saved."""

import math
from pathlib import Path

import charset_normalizer

from ..errors import InputError

# Latin-1 serves for the five bytes that Windows-1252 leaves undefined.
_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_32", "cp1252", "latin_1"]


def read_bytes(path: Path, limit: int) -> bytes:
    """The file's content, refused without reading further if it exceeds `limit` bytes."""
    try:
        with path.open("rb") as file:
            content = file.read(limit + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read the file: {reason}", "Check the path.") from None
    if len(content) > limit:
        raise InputError(
            f"the file is larger than the limit of {limit // 2**20} MB",
            "Check that it is the right file, or cut it down.",
        )
    return content


def decode(content: bytes) -> tuple[str, str | None]:
    """The text with Unix line ends, and the encoding if it is a guess that users should check."""
    # The library scores a sample by how much it looks like prose, which tables and formulas do
    # not: it takes "γ,R₀" in UTF-8 for noise, and "São Paulo" in Windows-1252 for Japanese. With
    # a sample of one byte and no limit on noise, it picks by the byte-order mark and by validity.
    match = charset_normalizer.from_bytes(
        content,
        steps=1,
        chunk_size=1,
        threshold=math.inf,
        cp_isolation=_ENCODINGS,
        # Editors leave a line such as "encoding: latin-1" in place when they save as UTF-8.
        preemptive_behaviour=False,
    ).best()
    if match is None or "\0" in (text := str(match)):
        raise InputError(
            "this is not a text file, or is UTF-16 without a byte-order mark",
            "Save it as text in UTF-8.",
        )
    text = text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    return text, match.encoding if match.encoding in ("cp1252", "latin_1") else None
