"""The problem, its solution and status, and the checks of their inputs."""
