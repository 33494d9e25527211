"""The user plane: IuUP, H.223, H.245, RTP, codecs, and the path that joins them."""
