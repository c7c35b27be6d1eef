BLOCK: int
LIMIT: int
RADIUS: int
