"""From a map to one whose peaks are the best measures of point sources."""
