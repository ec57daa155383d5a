"""What the plots show, as arrays. Nothing here draws."""
