"""The running agent: its threads, plugin supervision, the control socket and systemd."""
