"""A fitted model as plain data: what the pilot fixes, the statistics, and what is solved from them. Arrays only."""
