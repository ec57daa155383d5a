"""The process itself: threads, memory, progress, clusters, imports and other libraries' private names."""
