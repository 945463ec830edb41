"""The one place that finds and matches stars."""
