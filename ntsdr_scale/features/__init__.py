"""From a sample to mode vectors to kernel features. Arrays in, arrays out."""
