"""The job of swarp-clip: plan, calibrate each frame, combine each tile, write."""
