"""From a file to `Events`: a format's reader gives raw hits, which are placed and checked."""
