"""How a fit behaves in its process: threads, progress, warnings and memory."""
