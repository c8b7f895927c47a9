"""Support for compiled code: decorators, the cache, intrinsics and the memory of tables."""
