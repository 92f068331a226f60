"""One file a method. The embedding, the loop and the stopping rules are shared."""
