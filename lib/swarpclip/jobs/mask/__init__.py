"""The job of maskmap: from an outlier table to one mask per frame."""
