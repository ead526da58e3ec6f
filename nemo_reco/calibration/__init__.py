"""Fitting a response model or an alignment to events, along their true or fitted tracks."""
