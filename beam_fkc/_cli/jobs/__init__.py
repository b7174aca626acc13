"""What `beam-fkc run` does once its flags are read."""
