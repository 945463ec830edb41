"""The work of each tool, from files to files."""
