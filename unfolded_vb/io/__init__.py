"""Files: frames, results, recordings of samples, and CSI logs."""
