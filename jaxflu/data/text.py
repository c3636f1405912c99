"""The text of a user's file, whichever way it was saved."""

import re
from pathlib import Path

from ..errors import InputError

_UNICODE = (
    *("ascii", "utf-8", "utf-8-sig"),
    *("utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"),
)
_OTHER_SCRIPTS = ("cp1251", "cp1253", "cp1256", "cp932", "cp949", "gb18030", "big5")
# A table has too few words for chardet, which would take one in ten Western ones for another
# script. So those are open to it only if there is a whole word without a Latin letter.
_FOREIGN_WORD = re.compile(rb"[\x80-\xff]{4}|(?:[\x81-\xfe][\x40-\xfe]){2}[\x81-\xfe]{2}|\x83.\x83")
# What Windows-1252 makes of UTF-8's accents and punctuation.
_GARBLED = re.compile("[ÂÃ][¡-¿]|â€")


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


def decode(content: bytes) -> tuple[str, str]:
    """The text, with Unix line ends, and the encoding that was used."""
    import chardet

    encodings = (*_UNICODE, "cp1252", *(_OTHER_SCRIPTS if _FOREIGN_WORD.search(content) else ()))
    found = chardet.detect(
        content, max_bytes=len(content) + 1, include_encodings=encodings, compat_names=False
    )
    encoding = found["encoding"] or "utf-8"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        raise InputError(
            f"byte {error.start} is not valid {encoding}", "Save the file as text in UTF-8."
        ) from None
    if "\0" in text:
        raise InputError("this is not a text file", "Save it as text in UTF-8.")
    if encoding == "cp1252" and (garbled := _GARBLED.search(text)):
        line = text.count("\n", 0, garbled.start()) + 1
        raise InputError(
            f"the text is not Unicode, and as Windows-1252 its line {line} has {garbled[0]!r}",
            "Save the file as UTF-8.",
        )
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n"), encoding
