"""Sphinx's settings. `make docs` builds the site, and fails on a broken link or a stray page."""

project = "prcwm"
extensions = ["myst_parser"]
html_theme = "furo"
html_title = "prcwm"
html_show_copyright = False

# Gives the headings of every level GitHub's anchors, so that links work in both places.
myst_heading_anchors = 6
