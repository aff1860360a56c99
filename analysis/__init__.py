"""One parameter point or branch: equilibria, cycles, exponents, classification, continuation, basin measures."""
