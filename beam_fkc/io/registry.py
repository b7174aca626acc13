"""The error that a Confluent schema registry's client raises."""


class RegistryError(OSError):
    """The registry cannot be used. It says nothing about any record."""
