"""Sharing out work: chunks of events, on threads or on a cluster."""
