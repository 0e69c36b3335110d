"""The command line: one thin file for each command. JAX is imported only once a command runs."""
