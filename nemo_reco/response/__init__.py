"""How a detector answers a muon: the light that a PMT expects, and the mixtures of its delays."""
