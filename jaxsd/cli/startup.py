"""What the command line sets in JAX. The library sets nothing."""

import os
from contextlib import suppress
from pathlib import Path


def start_jax() -> None:
    """Use float64, and keep compiled code between commands unless the user has chosen where."""
    import jax

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    if jax.config.jax_compilation_cache_dir is None:
        with suppress(OSError, RuntimeError):  # a home that cannot be written only costs time
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxsd"
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                jax.config.update("jax_compilation_cache_dir", str(folder))
