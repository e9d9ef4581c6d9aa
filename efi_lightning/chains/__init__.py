"""The upkeep of the engine's chains: their start, their random numbers, their pace and their rescue."""
