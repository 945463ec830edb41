"""The job of matchframes: from the frames' own stars to a text header for each."""
