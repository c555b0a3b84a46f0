"""The statistics that learn good cycles and judge the next ones. They use no I/O and no configuration."""
