"""What the command line sets in JAX. The library sets nothing."""

import gc
import os
import re
from contextlib import suppress
from pathlib import Path


def start_jax() -> None:
    """Use float64, and keep compiled code between commands unless the user has chosen where."""
    # JAX would take 75% of a GPU at once, and leave nothing for a second command.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    # Imports make many objects and no garbage, so the collector only slows them.
    gc.disable()
    import jax

    gc.freeze()
    gc.enable()

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    if jax.config.values["jax_compilation_cache_dir"] is None:
        with suppress(OSError, RuntimeError):  # a home that cannot be written only costs time
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxsd"
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                jax.config.update("jax_compilation_cache_dir", str(folder))


def discard_if_damaged_cache(warning: str) -> bool:
    """Whether this is JAX's warning of an unreadable entry. JAX writes one anew only once it is gone."""
    if not (match := re.match(r"Error reading persistent compilation cache entry for '([\w.<>-]+)'", warning)):
        return False
    import jax

    with suppress(OSError):
        for entry in Path(jax.config.values["jax_compilation_cache_dir"]).glob(f"{match[1]}-*-cache"):
            entry.unlink()
    return True
