"""The released path of two names that `beam_fkc` also exports."""

from beam_fkc._errors import DataError, UsageError

__all__ = ["DataError", "UsageError"]
