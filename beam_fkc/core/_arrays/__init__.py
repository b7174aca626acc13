"""What users keep vectors in, as NumPy arrays. No table library is imported."""
