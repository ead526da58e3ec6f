"""What a telescope is made of: its PMTs, their kind, and the water around them."""
