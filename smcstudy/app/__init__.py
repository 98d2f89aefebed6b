"""From a command line to finished studies."""
