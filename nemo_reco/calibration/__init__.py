"""Fitting a response model to events, along their true or fitted tracks."""
