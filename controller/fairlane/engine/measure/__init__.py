"""From counters to what each flow and connection is, and wants."""
