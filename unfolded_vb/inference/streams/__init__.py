"""Several streams on the same elements: detect them jointly, and show each transmitter its own signal."""
