"""From resampled frames to a stack, and to what it lists and states beside its pixels."""
