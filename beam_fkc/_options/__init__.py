"""Every option is declared once, in `catalog`. It needs only the standard library.

Signatures, docstrings, flags, the fingerprint of stored state and the manual's list follow from it.
"""
