"""The text of a user's file, whichever way it was saved."""

import codecs
import re
from pathlib import Path

from ..errors import InputError

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_OTHER_SCRIPTS = ["cp1251", "gb18030", "cp932", "cp949", "big5", "cp1253", "cp1256"]
_MIXED = "utf-8 mixed with cp1252"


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
    encoding = _encoding(content)
    try:
        text = _decode_mixed(content) if encoding == _MIXED else content.decode(encoding)
    except UnicodeDecodeError as error:
        raise InputError(
            f"byte {error.start} is not valid {encoding}", "Save the file as UTF-8."
        ) from None
    if "\0" in text:
        raise InputError("this is not a text file", "Save it as text in UTF-8.")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n"), encoding


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            spoilt = mark == codecs.BOM_UTF8 and not _is_valid(content, encoding)
            return _MIXED if spoilt else encoding
    head = content[:4096]
    even = head[::2].count(0)
    odd = head[1::2].count(0)
    if max(even, odd) > len(head) // 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    if _is_valid(content, "utf-8"):
        return "utf-8"
    return _code_page(content)


def _is_valid(content: bytes, encoding: str) -> bool:
    try:
        content.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True


def _code_page(content: bytes) -> str:
    """The likeliest legacy encoding. Nothing in a file marks it, so callers report the choice."""
    lines = (line for line in content[: 2**22].splitlines() if not line.isascii())
    sample = b"\n".join(lines)
    runs = re.findall(rb"[\x80-\xff]+", sample)
    if 2 * sum(_is_valid(run, "utf-8") for run in runs) >= len(runs) > 0:
        return _MIXED
    # Western accents stand alone among ASCII letters; other scripts fill whole words.
    if sum(len(run) for run in runs if len(run) > 2) > sum(map(len, runs)) / 2:
        from charset_normalizer import from_bytes

        words = b" ".join(dict.fromkeys(re.findall(rb"[\x80-\xff][\x40-\xff]*", sample)))
        for match in from_bytes(words, cp_isolation=_OTHER_SCRIPTS):
            if _is_valid(content, match.encoding):
                return match.encoding
    return "cp1252" if _is_valid(content, "cp1252") else "latin-1"


def _decode_mixed(content: bytes) -> str:
    """UTF-8 into which another editor has put single Western letters."""
    strays = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
    return content.decode("utf-8", "surrogateescape").translate(strays)
