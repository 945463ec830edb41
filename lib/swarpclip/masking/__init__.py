"""Array algorithms that find artifacts."""
