"""The hypothesis that a muon made the event. `hypothesis` is the recipe."""
