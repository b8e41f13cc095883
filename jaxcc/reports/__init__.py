"""Tables, statistics, figures and published results."""
