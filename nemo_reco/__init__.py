"""Simulate and reconstruct muon tracks in deep-sea neutrino telescopes."""
