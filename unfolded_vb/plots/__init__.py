"""Pictures of frames, tracks and Doppler spectra."""
