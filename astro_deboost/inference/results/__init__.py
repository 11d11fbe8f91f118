"""From posteriors to summaries, cells, ranks and completeness."""
