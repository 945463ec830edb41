"""The job of swarp-clip: plan, calibrate each frame, stack each tile."""
