"""From data to a certificate: bound the plant, find a gain and a set, prove them."""
