"""The plots of a fitted model, and the HTML pages that are made of them."""
