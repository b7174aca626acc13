"""The faults that are the user's to mend, and one warning. Their text is the whole message."""


class UsageError(ValueError):
    """A mistake in the call: a wrong path, column name or setting."""


class DataError(ValueError):
    """Input that cannot be read: a damaged file or a bad record."""


class SketchSizeWarning(RuntimeWarning):
    """The sketch holds most of its window, so it saves little; or it has reached its size limit."""
