"""Moves that carry a particle filter's particles towards the posterior: `sj.ParticleFilter(n, move=...)`."""
