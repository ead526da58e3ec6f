"""Interactions among the PMTs: a shower at a vertex, alone or with a muon that leaves it."""
