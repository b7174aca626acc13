"""Declare every option once. This package needs only the standard library.

Signatures, docstrings, flags, the settings that state records and the manual's list of options all
follow from the declarations.

- `declare` says how an option is declared, and gives functions their signatures.
- `spans` reads lengths of windows and delays, such as "24h" and "10000pts".
- `spelling` gives a value one name, as a group, a key or a category.
- `checks` has the checks of an option's value.
- `parsing` reads an option's value from the text after its flag.
- `catalog` declares the options, in one class for each thing that users set up.
- `reference` writes the manual's page of options.
"""
