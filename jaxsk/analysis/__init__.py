"""What is learned from a fixed loop: batches, statistics, margins, limits and the fuel floor."""
