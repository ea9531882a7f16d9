"""Adapters for other tools. Each is imported by its own name."""
