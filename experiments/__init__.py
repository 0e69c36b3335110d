"""Studies that take minutes to an hour. See README.md in this folder."""
