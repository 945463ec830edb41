"""Array algorithms that compare point-spread functions."""
