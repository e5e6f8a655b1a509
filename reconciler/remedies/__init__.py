"""What keyctl advises the user to do, and how that is worded for the place where it will be done.

A rule builds a remedy from the situation, such as `ReplaceKey("etl")`. The run's `Advisor` turns
it into words: a command line on a laptop, a workflow and its inputs on GitHub, or a pipeline and
its variables on GitLab.
"""
