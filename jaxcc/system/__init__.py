"""The machine: its memory, cores, signals and clock."""
