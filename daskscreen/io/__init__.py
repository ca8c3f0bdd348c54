"""Users' files in; stores and results out."""
