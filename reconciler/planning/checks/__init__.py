"""What is checked of a finished plan: guards, consent, policy, quota and risks."""
