"""Where the tool is, from one sample of the encoders. No I/O and no clock."""
