"""One `Reader` for each format of events, listed in the registry."""
