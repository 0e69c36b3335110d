"""Text files as people save them: in any common encoding, and with any line ends."""

import codecs
import re

from jaxsd.errors import InputError

_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}  # as East Asian keyboards type
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def decode(raw: bytes) -> str:
    """Numbers are the same in every code page, and so is µ in those of Windows, so the last guess does no harm."""
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8")
    head = raw[:2000]
    if encoding == "utf-8" and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode("cp1252" if encoding == "utf-8" else encoding, errors="replace")
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text or len(re.findall("[\x01-\x08\x0e-\x19\ufffd]", text[:2000])) > 2 + len(text[:2000]) / 25:
        raise InputError("It is a binary file: neither text nor a format that jaxsd reads. Export it as text.")
    if re.search("[\uff01-\uff5e]", text):
        text = text.translate(_FULL_WIDTH)
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
