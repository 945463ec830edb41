"""From a frame's pixels to the grid's."""
