"""What every layer uses: errors, time, safe text, secrets that do not print, and progress."""
