"""Reproduces the studies of "Profile Monitoring via Eigenvector Perturbation"."""
