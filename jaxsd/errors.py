"""The errors and warnings whose messages are written for users."""


class JaxsdError(Exception):
    """Base of every error that the command line shows without a traceback."""


class InputError(JaxsdError, ValueError):
    """A setting, array or file is not usable. The message names it and says what to change."""


class SimulationError(JaxsdError, RuntimeError):
    """A run broke down, or its results could not be stored."""


class JaxsdWarning(RuntimeWarning):
    """A result came back, but should not be taken at face value."""


class Interrupted(KeyboardInterrupt):
    """A signal stopped work that is now saved."""

    def __init__(self, signal_number: int):
        super().__init__("Stopped. What was simulated is kept: the same command goes on from there.")
        self.signal_number = signal_number
