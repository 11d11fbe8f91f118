"""What the faint sources add to a map: P(D) and the confusion noise (eqs. 7, 8 and 10)."""
