"""Count the false verdicts of `minimize`, on seeded problems whose optima are known."""
