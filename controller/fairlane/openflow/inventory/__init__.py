"""What the network has: switches, links and hosts."""
