"""What every other part needs: seeds, option checks, the log, progress bars and locks."""
