"""Particle filters, conditional SMC and the particle smoothers."""
