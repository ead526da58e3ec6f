"""What a telescope needs to follow up an event: where it came from, and how much it is worth."""
