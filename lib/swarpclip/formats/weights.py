"""What the values of weight, variance and RMS maps mean."""

BAD_VARIANCE = 1e30  # Pipelines mark bad pixels in variance and RMS maps with this.
WEIGHT_POWERS = {"MAP_WEIGHT": 1, "MAP_VARIANCE": -1, "MAP_RMS": -2}  # Of a map's value in the weight.
