"""The solver for a few centers among not too many points, where scanning them all is fastest."""
