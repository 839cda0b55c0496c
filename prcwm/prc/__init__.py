"""Pseudorandom codes, their keys and their latents. Nothing here needs torch."""
