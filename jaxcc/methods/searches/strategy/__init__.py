"""The evolution strategy, with mirrored samples."""
