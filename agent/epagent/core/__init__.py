"""The statistics. No I/O, asyncio or configuration."""
