"""A density of any shape, on panels that are split until they resolve it."""
