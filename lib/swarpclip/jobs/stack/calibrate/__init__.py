"""Step 2: measure each frame, and bring all to one scale."""
