"""The fitters. Each is a function from a `Problem` to `Fits`, listed in `registry`."""
