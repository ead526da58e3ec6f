"""An excess at a place on the sky, or a deficit at the Moon: one likelihood, and its two uses."""
