"""Signalling stacks, legs, the call and its service change, routing and state."""
