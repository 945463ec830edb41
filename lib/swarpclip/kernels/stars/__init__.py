"""Stars and PSFs."""
