"""Several streams on the same elements: joint detection around one single-stream fit for each transmitter."""
