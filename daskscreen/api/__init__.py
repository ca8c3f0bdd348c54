"""The public functions: each turns its options into settings, and calls the rooms below."""
