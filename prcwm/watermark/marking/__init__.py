"""Marking: `Watermarker`, and `marked` with its parts. `watch.py` says how those work together."""
