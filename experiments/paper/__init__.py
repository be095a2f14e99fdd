"""The figures of Park, Sung, Kim and Poor, redrawn. `docs/paper.md` discusses each."""
