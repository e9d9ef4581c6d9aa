"""One fit on several devices of one machine. This process is rank 0, and alone judges and writes."""
