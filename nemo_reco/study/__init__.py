"""Resolutions, the report that shows them, and the event display."""
