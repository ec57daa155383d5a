"""The readers of images, arrays and recordings, and what they share."""
