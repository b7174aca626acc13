"""Typical centers: the least mean distance that a slightly larger radius allows."""
