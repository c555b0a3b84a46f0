"""Proposes forms that a sample may have, each as a sheet."""
