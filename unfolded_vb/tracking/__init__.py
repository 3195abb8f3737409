"""Follow paths from frame to frame, and tell targets from the static scene (docs/tracking.md)."""
