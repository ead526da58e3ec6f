"""Finding and fitting through-going muons."""
