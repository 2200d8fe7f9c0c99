"""Gymnasium and Stable-Baselines3 envs behind a safety filter."""
