"""The paper's loop and its variants."""
