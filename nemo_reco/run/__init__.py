"""A run: the one recipe from events to results, for files and for memory."""
