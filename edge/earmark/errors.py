"""Expected failures. Each carries its cause and its fix, and is shown without a traceback."""


class EarmarkError(Exception):
    """A failure that the user can put right."""

    def __init__(self, cause: str, fix: str) -> None:
        super().__init__(cause, fix)
        self.cause = cause
        self.fix = fix

    def __str__(self) -> str:
        return f"{self.cause.rstrip('.')}. {self.fix}"


class AudioError(EarmarkError):
    """A file, pipe or microphone gives no usable audio."""


class ModelError(EarmarkError):
    """A model, card or checkpoint cannot be used."""


class AcceleratorError(EarmarkError):
    """A GPU or Edge TPU cannot be used."""


class SettingError(EarmarkError):
    """An option or config value is wrong."""


class DeliveryError(EarmarkError):
    """Results could not be written or sent."""


class DataError(EarmarkError):
    """Training data or a label table cannot be used."""
