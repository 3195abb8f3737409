"""Waveforms: from samples to Frames, and from LLRs to bits."""
