"""3G-324M with no I/O: the H.223 multiplex, its control layers and H.245.

`terminal.Terminal` holds a call. `receiver.Receiver` is its receiving half, which also reads a
one-way recording.
"""
