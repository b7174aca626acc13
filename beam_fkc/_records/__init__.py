"""From users' records to columnar blocks: field mapping, times and validation. No Beam, no I/O."""
