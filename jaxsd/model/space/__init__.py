"""The kinds of space, one to a file. Each answers for its own separations and images; `base.Space` says how."""
