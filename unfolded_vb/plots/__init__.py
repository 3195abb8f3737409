"""Pictures of a frame and of an evaluation."""
