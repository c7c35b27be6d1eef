BLOCK: int
LIMIT: int
OFFSET: int
RADIUS: int
