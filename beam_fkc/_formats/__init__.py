"""Files and messages, read and written without Beam."""
