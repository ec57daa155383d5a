"""The readers of pictures, arrays and recordings, and what they share."""
