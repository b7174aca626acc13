"""The released path of a name that `beam_fkc` also exports."""

from beam_fkc._errors import SketchSizeWarning

__all__ = ["SketchSizeWarning"]
