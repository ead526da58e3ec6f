"""How well a hypothesis explains an event: Λ, from the PMTs that are lit and dark."""
