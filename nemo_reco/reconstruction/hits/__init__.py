"""What is known of the hits without any hypothesis on what made them."""
