"""The text of a user's file, whichever way it was saved."""

from pathlib import Path

import charset_normalizer

from ..errors import InputError

# A table has few letters to judge by, so among all encodings a rare one often wins by chance.
# These are the Unicode forms, and one Windows encoding for each script.
_ENCODINGS = [
    *("ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32"),
    *("cp1252", "cp1251", "cp1253", "cp1256", "shift_jis", "euc_kr", "gb2312"),
]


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
    # Editors leave a line such as "encoding: latin-1" as it is when they save in another one.
    match = charset_normalizer.from_bytes(
        content, cp_isolation=_ENCODINGS, preemptive_behaviour=False
    ).best()
    if match is None or "\0" in (text := str(match)):
        raise InputError("this is not a text file", "Save it as text in UTF-8.")
    certain = match.bom or match.encoding in ("ascii", "utf_8")
    text = text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    return text, None if certain else match.encoding
