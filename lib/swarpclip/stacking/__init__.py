"""Array algorithms for sky, resampling and combination."""
