"""Feedback policies with tunable parameters."""
