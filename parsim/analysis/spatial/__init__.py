"""`parsim invasion` and `parsim steady`, on a case's own landscape and in parallel."""
