"""`jaxsd bench`: the speed of the public functions, and a check of a device against the CPU."""
