"""Studies of accuracy on many skies, which tests run small and the manual quotes in full."""
