"""An exposure: finding it and its companions, reading it, and its sky and noise. Every tool uses this."""
