"""The suite's own files: outlier table, masks and list of artifacts."""
