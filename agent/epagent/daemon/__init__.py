"""Threads, plugin supervision, the control socket and systemd."""
