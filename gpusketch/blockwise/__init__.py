"""The clustered low-rank approximation of Savas and Dhillon."""
