"""Text files as people save them: in any common encoding, and with any line ends."""

from charset_normalizer import from_bytes

from jaxsd.errors import InputError

_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}  # as East Asian keyboards type
# Numbers are the same in every code page, and so is µ in those of Windows. So one of them stands for all.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]


def decode(raw: bytes) -> str:
    match = from_bytes(raw, cp_isolation=_ENCODINGS)
    if match.best() is None:
        raise InputError("It is a binary file: neither text nor a format that jaxsd reads. Export it as text.")
    text = str(match.best()).lstrip("\ufeff").rstrip("\x1a\x00").translate(_FULL_WIDTH)
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
