"""Beams and bands, as users describe them and as plain records."""
