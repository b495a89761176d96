"""What `plan`, `simulate` and `lab` share, so that they compare policies in the same way."""
