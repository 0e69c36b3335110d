"""The far-field mobility: its scalar functions, its sums over images, and one field for each kind of space."""
