"""The state that a detector is in: its health, its alignment, and the model that suits it."""
