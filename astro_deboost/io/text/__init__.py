"""Text as people and spreadsheets save it, to cells and columns."""
