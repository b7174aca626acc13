"""The three ways to drive the operator."""
