"""The protocols of parts and stages, and the draws and operators that several methods share."""
