"""The machine: its memory, cores, files, signals and clock."""
