"""Targets over time: association, filtering and the phase across frames."""
