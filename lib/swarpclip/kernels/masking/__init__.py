"""Searches for artifacts, and the painting of masks."""
