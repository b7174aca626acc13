"""Hosts the operator on a live source in this process. No Beam."""
