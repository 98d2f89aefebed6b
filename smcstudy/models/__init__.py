"""The built-in models, each written as a user would write it."""
