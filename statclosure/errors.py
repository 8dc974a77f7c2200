"""The errors and warnings that statclosure raises on purpose."""


class StatclosureError(Exception):
    """A refusal whose message is meant for the user. The command line prints it alone."""


class InputError(StatclosureError, ValueError):
    """An argument, option or file that cannot be used as it is."""


class ConvergenceError(InputError):
    """An iteration, such as Newton's method, found no solution."""


class DivergenceError(StatclosureError, FloatingPointError):
    """A solution that stopped being finite."""


class ExtrapolationWarning(UserWarning):
    """A model was asked about conditions that it was not trained on."""


class PoorClosureWarning(UserWarning):
    """A closure errs widely, or diverges, on the runs that it was checked against."""
