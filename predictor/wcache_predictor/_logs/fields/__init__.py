"""What the fields of a line mean, whichever format holds them."""
