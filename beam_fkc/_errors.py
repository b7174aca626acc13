"""Defines the errors that are the user's to mend, and one warning. Their text says it all."""


class UsageError(ValueError):
    """Is raised for a mistake in the call, such as a wrong path, column or setting."""


class DataError(ValueError):
    """Is raised for input that cannot be read, such as a damaged file or a bad record."""


class SketchSizeWarning(RuntimeWarning):
    """Warns that a sketch holds most of its window, or has reached its size limit."""
