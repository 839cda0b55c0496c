"""How the shipped weights were trained, and the small VAE of the paper's appendix."""
