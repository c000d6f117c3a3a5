"""The one bridge from XLA to compiled host code, and its threads."""
