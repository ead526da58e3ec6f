"""What is known of the hits before any search."""
