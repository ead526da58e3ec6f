"""The tools of compiled code: decorators, the cache, lanes and small vectors."""
