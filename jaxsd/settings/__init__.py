"""The options of a run, as flags and TOML files give them. No JAX is imported here, so that `--help` is quick."""
