"""From hits to tracks: hit selection, the search, one module for each fitter, and energy."""
