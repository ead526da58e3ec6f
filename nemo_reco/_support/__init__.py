"""What every layer uses: errors, settings, limits and bundled files."""
