"""Call state in Redis, with events out and commands in. docs/redis.md has the formats."""
