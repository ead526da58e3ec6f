"""Learning a response from known tracks: what their PMTs saw, and the network that fits it."""
