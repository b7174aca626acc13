"""Defines the errors that are the user's to mend, and one warning. Their text says it all."""

from collections.abc import Callable


class UsageError(ValueError):
    """Is raised for a mistake in the call, such as a wrong path, column or setting."""


class DataError(ValueError):
    """Is raised for input that cannot be read, such as a damaged file or a bad record."""


class RowError(DataError):
    """Is raised for one bad row, with its position and the cause, so that a table can name it."""

    def __str__(self) -> str:
        return f"row {self.args[0]}: {self.args[1]}"

    def at(self, locate: Callable[[int], str]) -> DataError:
        """Return the same error, with the row as `locate` names it."""
        return DataError(f"{locate(self.args[0])}: {self.args[1]}")


class SketchSizeWarning(RuntimeWarning):
    """Warns that a sketch holds most of its window, or has reached its size limit."""
