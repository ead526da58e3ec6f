"""The fitters. Each is a function from a `Problem` to its fits, listed in `registry`."""
