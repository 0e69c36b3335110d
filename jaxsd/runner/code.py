"""Whether the user's code is still that which began a stored run."""

import hashlib
import importlib
from collections.abc import Mapping
from pathlib import Path

import jax

from jaxsd.settings.run import Settings
from jaxsd.version import FORMAT_VERSION, __version__


def code_record(settings: Settings, fingerprint: str) -> dict[str, str]:
    """What a run stores of the code that its settings name."""
    text = hashlib.sha256()
    for address in settings.code.values():
        if source := getattr(importlib.import_module(address.partition(":")[0]), "__file__", None):
            text.update(Path(source).read_bytes())
    versions = f"jax {jax.__version__}, jaxsd {__version__}, format {FORMAT_VERSION}"
    return {"trace": fingerprint, "text": text.hexdigest(), "versions": versions}


def is_same_code(stored: Mapping[str, str], now: Mapping[str, str]) -> bool:
    """Another version may trace the same code to other operations, and then only its text can tell."""
    return stored["trace"] == now["trace"] or (stored["versions"] != now["versions"] and stored["text"] == now["text"])
