"""One event, as a picture or as a page."""
