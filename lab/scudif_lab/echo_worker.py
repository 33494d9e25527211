"""A media worker whose local parties send back what they get."""

import sys

from scudif_lab.player import Echo
from scudif_media.__main__ import main

if __name__ == "__main__":
    sys.exit(main(lambda name: Echo()))
