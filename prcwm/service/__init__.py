"""`prcwm serve`: a scan's detector behind HTTP, for people who must not have the key."""
