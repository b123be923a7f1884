"""The demo, and the reproduction of the paper."""
