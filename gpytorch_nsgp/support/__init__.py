"""What every other folder uses: checks, conversions and errors."""
