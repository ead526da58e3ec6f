"""From muons to triggered events: sources, energy loss, light, noise, electronics and trigger."""
