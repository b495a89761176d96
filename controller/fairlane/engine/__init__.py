"""The control loop: observations in, decisions out. No I/O and no clock of its own."""
