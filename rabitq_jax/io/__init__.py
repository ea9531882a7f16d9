"""Vector files and index files."""
