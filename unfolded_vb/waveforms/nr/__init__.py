"""5G NR PUSCH. `pusch.py` is the waveform; bare clause numbers are those of 3GPP TS 38.211."""
