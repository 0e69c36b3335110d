"""Getting runs done: legs, cores and devices, memory and progress. The first layer that is not pure."""
