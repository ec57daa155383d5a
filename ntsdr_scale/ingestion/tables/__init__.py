"""Tables as people save them: their text, their cells and their header."""
