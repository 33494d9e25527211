"""A simulated RNC, with any number of handsets behind it."""
