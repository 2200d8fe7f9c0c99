"""Choosing policy parameters under chance constraints, online and offline."""
