"""Studies that take minutes to an hour. docs/gallery/README.md lists them."""
