"""The code that the GitHub Action and the GitLab pipeline run. It is not a public interface."""
