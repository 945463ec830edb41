"""Step 4: the files and their headers."""
