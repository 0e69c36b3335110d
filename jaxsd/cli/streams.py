"""Output that survives a narrow encoding, such as the code page of a redirected stream on Windows."""

import codecs
import io
import sys
import unicodedata

_SPELLED = {"−": "-", "√": "sqrt", "⟨": "<", "⟩": ">", "…": "...", "±": "+/-", "×": "x", "·": "*", "°": " deg"}
_SPELLED |= {"µ": "u", "λ": "lambda", "≥": ">=", "≤": "<="}


def _spell(character: str) -> str:
    if character in _SPELLED:
        return _SPELLED[character]
    name = unicodedata.name(character, "")
    if name.startswith("GREEK SMALL LETTER "):
        return name.split()[-1].lower()
    if name.startswith("BOX DRAWINGS"):
        return "-" if "HORIZONTAL" in name else "|" if "VERTICAL" in name else "+"
    return unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode() or "?"


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(_spell, error.object[error.start : error.end])), error.end


def spell_out_what_cannot_be_encoded() -> None:
    codecs.register_error("jaxsd.spell", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="jaxsd.spell")
