"""What every layer uses: units, flags, types, safe files, threads and caches."""
