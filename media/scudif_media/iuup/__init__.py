"""The Iu and Nb user plane protocol in support mode (25.415, 29.415)."""
