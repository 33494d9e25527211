"""Speech: AMR's frame formats, the codecs, and what is made from PCM."""
