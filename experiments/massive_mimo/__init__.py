"""Large cells: test problems, their rivals, and the path from pilots to beams."""
