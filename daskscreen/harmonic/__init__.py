"""τ by multipole: its reconstructed map and cross-spectrum, and a hardened stack's band powers."""
