"""The hits that a fit gets, each with its mixture."""
