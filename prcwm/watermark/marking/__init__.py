"""The parts of `prcwm.marked`. `watch.py` says how they work together."""
