"""From the switches' counters to the engine's samples."""
