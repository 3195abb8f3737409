"""The receiver inside Sionna's links."""
