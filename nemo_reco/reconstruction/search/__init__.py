"""Finding hypotheses among the noise: seeders propose them, and one `loop` refines them."""
