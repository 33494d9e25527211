"""One kind of termination for each kind of bearer."""
