"""From events to results: `hits` are prepared once, and each hypothesis makes a table of them."""
