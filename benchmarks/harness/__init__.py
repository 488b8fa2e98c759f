"""Ways to start ranks and commands, and exact answers, which the benchmarks and the tests share."""
