"""The names that other libraries do not promise to keep, in one module a library. Nothing else may use such a name."""
