"""What the GitHub Action and the GitLab pipeline run. It is no public interface."""
