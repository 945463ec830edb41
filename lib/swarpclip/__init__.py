"""Co-addition of astronomical images with artifact removal."""
