"""A bundle as several parallel lines, each a further component of every hit's mixture."""
