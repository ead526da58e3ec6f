"""Plumbing that every layer uses: errors, options, limits, compilation and bundled files."""
