"""From events to results: `hits` are prepared once, and `track` and `vertex` fit them."""
