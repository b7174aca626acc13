"""A broker's messages, for a pipeline and for a local run alike. No Beam."""
