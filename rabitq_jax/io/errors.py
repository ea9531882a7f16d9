"""The error for a file whose content cannot be used."""


class FileFormatError(ValueError):
    """A file is damaged, ambiguous or of another kind. The message names it, and the cause."""
