"""Linear algebra on tall panels: operators, QR, Rayleigh-Ritz and Lanczos."""
