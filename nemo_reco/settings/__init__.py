"""What can be set. It lies below the tables, since events and results record it."""
