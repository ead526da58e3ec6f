"""What the program hands around: events, results, and the records that travel beside them."""
