"""What a person reads: tables and notes for a terminal or a notebook, and a notebook's progress."""
