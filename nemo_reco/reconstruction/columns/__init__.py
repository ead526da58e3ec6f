"""From fitted hypotheses to the columns of a result."""
