"""The engine's programs on an NVIDIA GPU, where one kernel runs a whole batch."""
