"""Fitting a response model to events whose tracks are known, from truth or from a fit."""
