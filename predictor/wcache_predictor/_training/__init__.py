"""Fits the hazard model, and checks it against held-back traffic."""
