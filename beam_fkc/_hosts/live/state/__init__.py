"""The folder of `--state`. docs/explanation/formats.md describes its files."""
