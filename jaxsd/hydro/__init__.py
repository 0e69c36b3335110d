"""The motion of one configuration: far field, Ewald sum, near field and the solve."""
