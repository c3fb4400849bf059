"""What the mathematics raises and a plugin's `train` turns into `NotReady`."""


class TooLittleData(ValueError):
    """No model can be learned from this history. The message says what is missing."""
