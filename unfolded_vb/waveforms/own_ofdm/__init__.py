"""An OFDM waveform of the user's own design, for a testbed of software radios."""
