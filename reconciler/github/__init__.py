"""What the GitHub Action runs: `python -m reconciler.github`. It is no public interface."""
