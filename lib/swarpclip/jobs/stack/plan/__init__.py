"""Step 1: read the headers, check everything, and fix the output grid."""
