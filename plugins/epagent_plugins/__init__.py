"""The built-in sources and sinks. They use only `epagent.plugin`, as any other plugin does."""
