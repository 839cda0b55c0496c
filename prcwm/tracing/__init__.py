"""From a flagged image to its original, and whether it is really that picture."""
