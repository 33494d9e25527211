"""Fuzz targets. `make fuzz` runs them under atheris, and tests/fuzz/ with seeded mutations."""
