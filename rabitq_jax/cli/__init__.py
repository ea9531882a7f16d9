"""The `rabitq` command."""
