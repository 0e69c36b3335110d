"""Text files as people save them: in any common encoding, and with any line ends."""

from charset_normalizer import from_bytes

from jaxsd.errors import InputError

_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}  # as East Asian keyboards type
# Numbers are the same in every code page, and so is µ in those of Windows. So one of them stands for all.
# The lowest rank wins among those that fit. Statistics would take a few letters of UTF-8 among numbers for another.
_RANKS = {"utf_8": 0, "utf_16": 0, "utf_32": 0, "cp1252": 1, "latin_1": 2, "utf_16_le": 3, "utf_16_be": 3}


def decode(raw: bytes) -> str:
    if not (matches := from_bytes(raw, cp_isolation=list(_RANKS), threshold=1)):
        raise InputError("It is a binary file: neither text nor a format that jaxsd reads. Export it as text.")
    text = str(min(matches, key=lambda match: _RANKS[match.encoding]))
    text = text.lstrip("\ufeff").rstrip("\x1a\x00").translate(_FULL_WIDTH)
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
