"""Step 3: resample and combine, tile by tile."""
