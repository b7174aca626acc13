"""What effort past the default buys: a bound from the set-cover LP, and a lower `radius_bound`."""
