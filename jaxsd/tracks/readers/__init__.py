"""One reader for each family of layouts. Each gives a `Grid`, or `Tracks` where a file states its own links."""
